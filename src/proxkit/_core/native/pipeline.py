"""Numba's compiler, less the work that kernels of plain loops have no use for."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import BuiltinFunctionType
from typing import Any

from numba.core import typed_passes, types, untyped_passes
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.interpreter import Interpreter
from numba.core.types.misc import unliteral

from proxkit._core.native.builtins import BUILTINS
from proxkit._core.native.lowering import Lower
from proxkit._core.native.machine_code import Library

# These serve closures, generators, array expressions, `with`, `raise`, `print`, variables that
# change their type, literal arguments, reference counts, parallel loops and `inspect_types`.
_SKIPPED = {
    "ir_processing",
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "generic_rewrites",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "reconstruct_ssa",
    "LiteralPropagation",
    "strip_phis",
    "inline_overloads",
    "nopython_rewrites",
    "nopython_supported_feature_validation",
    "ir_legalization",
    "annotate_types",
    "dump_parfor_diagnostics",
}
# These rewrite `with` blocks and dictionaries as the bytecode is read.
_SKIPPED_PEEPHOLES = {"peep_hole_delete_with_exit", "peep_hole_fuse_dict_add_updates"}

# Kernels use few operations on few types, and Numba would search its templates at each use.
_signatures: dict[object, Any] = {}


class _Typing:
    """Numba's typing context, with a memory and with the builtins of `builtins.py`."""

    def __init__(self, context: Any) -> None:
        self._context = context
        # These two last for one kernel: a later import may add to what an operator accepts.
        self._builtin_type = cache(context.resolve_value_type)
        self.resolve_getattr = cache(context.resolve_getattr)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> Any:
        if isinstance(value, BuiltinFunctionType | type):
            return BUILTINS.get(value) or self._builtin_type(value)
        return self._context.resolve_value_type(value)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            args = [unliteral(kind) for kind in args]  # One version serves all constants.
        key = function, *args, *dict(kws).items()
        if key not in _signatures:
            _signatures[key] = self._context.resolve_function_type(function, args, kws)
        return _signatures[key]


class _Interpreter(Interpreter):
    def post_process(self, peepholes: list[Any], func_ir: Any) -> Any:
        kept = [peephole for peephole in peepholes if peephole.__name__ not in _SKIPPED_PEEPHOLES]
        return super().post_process(kept, func_ir)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Translation(FunctionPass):
    _name = "kernel_translation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.func_ir = _Interpreter(state.func_id).interpret(state.bc)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "kernel_lowering"
    lowering_class = Lower


_REPLACED = {untyped_passes.TranslateByteCode: _Translation, typed_passes.NativeLowering: _Lowering}


@contextmanager
def _without_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and collections would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class FullSpeed(CompilerBase):
    """For the loops that take the time, which LLVM vectorises."""

    is_hot = True

    def __init__(self, *args: Any) -> None:
        with _without_collections():  # The first time, this imports all that Numba implements.
            super().__init__(*args)

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager(type(self).__name__)
        for step, purpose in DefaultPassBuilder.define_nopython_pipeline(self.state).passes:
            if step.name() not in _SKIPPED:
                pipeline.add_pass(_REPLACED.get(step, step), purpose)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        self.state.typingctx, self.state.type_annotation = _Typing(self.state.typingctx), None
        codegen = self.state.targetctx.codegen()
        if hasattr(codegen, "_pass_builder"):  # Otherwise Numba's own way only takes longer.
            is_inlined = self.state.flags.forceinline
            self.state.library = Library(codegen, func.__qualname__, self.is_hot, is_inlined)
        with _without_collections():
            return super().compile_extra(func)


class Compact(FullSpeed):
    """For all the rest, which LLVM optimises lightly, in a fraction of the time."""

    is_hot = False
