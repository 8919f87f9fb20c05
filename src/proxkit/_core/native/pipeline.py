"""Numba's compiler, less the work that kernels of plain loops have no use for."""

import gc
import operator
from typing import Any

from llvmlite import binding
from numba.core import cgutils, ir, lowering, typed_passes, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.types.misc import unliteral

from proxkit._core.native.builtins import BUILTINS

# These serve closures, array expressions, `with` blocks, variables that change their type,
# reference counts and `inspect_types`.
_SKIPPED = {
    "with_lifting",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "dead_branch_prune",
    "reconstruct_ssa",
    "nopython_rewrites",
    "ir_legalization",
    "annotate_types",
}

_LIGHT_PASSES = (
    "always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg", "instruction_combine",
    "loop_rotate", "simplify_cfg", "global_dead_code_eliminate",
)  # fmt: skip

# Kernels use few operations on few types, and Numba would search its templates at each use.
_signatures: dict[object, Any] = {}
_implementations: dict[object, Any] = {}


class _Typing:
    """Numba's typing context, with a memory and with the builtins of `builtins.py`."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> Any:
        own = BUILTINS.get(value) if callable(value) else None
        return own or self._context.resolve_value_type(value)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            args = [unliteral(kind) for kind in args]  # One version serves all constants.
        key = function, *args, *dict(kws).items()
        if key not in _signatures:
            _signatures[key] = self._context.resolve_function_type(function, args, kws)
        return _signatures[key]


class _Lower(lowering.Lower):
    def _operate(self, operation: Any, sig: Any, *operands: Any) -> Any:
        typing = self.context.typing_context
        if (operation, sig) not in _implementations:
            function = typing.resolve_value_type(operation)
            exact = function.get_call_type(typing, sig.args, {})
            _implementations[operation, sig] = self.context.get_function(function, exact)
        values = list(map(self._cast_var, operands, sig.args))
        return _implementations[operation, sig](self.builder, values)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        if op is operator.pow:  # A constant exponent becomes products.
            return super().lower_binop(resty, expr, op)
        sig = self.fndesc.calltypes[expr]
        result = self._operate(op, sig, expr.lhs, expr.rhs)
        return self.context.cast(self.builder, result, sig.return_type, resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        result = self._operate(operator.getitem, signature, value, index)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        return self._operate(operator.setitem, signature, target_var, index_var, value_var)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op not in ("pair_first", "pair_second"):
            return super().lower_expr(resty, expr)
        pair, is_second = self.typeof(expr.value.name), expr.op == "pair_second"
        part = self.builder.extract_value(self.loadvar(expr.value.name), int(is_second))
        kind = pair.second_type if is_second else pair.first_type
        return self.context.cast(self.builder, part, kind, resty)

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        """Make a variable's place, without measuring it for a debugger."""
        return cgutils.alloca_once(self.builder, lltype, name=name)

    def pre_block(self, block: Any) -> None:
        """Skip the search for `try` blocks."""
        self._cur_ir_block = block

    def lower_block(self, block: Any) -> None:
        """Lower a block without first printing each statement for the messages."""
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign) and not isinstance(statement.value, ir.Arg):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "kernel_lowering"
    lowering_class = _Lower


class _Library(JITCodeLibrary):
    """Runs LLVM's optimiser once. Numba runs it three times, to prune reference counts."""

    is_hot: bool
    is_inlined: bool

    def _get_module_for_linking(self) -> Any:
        """Of a kernel that is called by address only the names are stored, and so load quickly."""
        if self.is_inlined:
            return super()._get_module_for_linking()
        names = [function.name for function in self.get_defined_functions()]
        return binding.parse_assembly("".join(f'define void @"{n}"() {{ret void}}' for n in names))

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = options.loop_interleaving = True
        options.loop_unrolling = False  # It takes long, and gains nothing beside interleaving.
        builder = binding.create_pass_builder(self._codegen._tm, options)
        if self.is_hot:
            passes = builder.getModulePassManager()
        else:
            passes = binding.create_new_module_pass_manager()
            for name in _LIGHT_PASSES:
                getattr(passes, f"add_{name}_pass")()
        passes.run(self._final_module, builder)


class FullSpeed(CompilerBase):
    """For the loops that take the time, which LLVM vectorises."""

    is_hot = True

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager(type(self).__name__)
        for step, purpose in DefaultPassBuilder.define_nopython_pipeline(self.state).passes:
            if step is typed_passes.NativeLowering:
                pipeline.add_pass(_Lowering, purpose)
            elif step.name() not in _SKIPPED:
                pipeline.add_pass(step, purpose)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        self.state.typingctx, self.state.type_annotation = _Typing(self.state.typingctx), None
        codegen = self.state.targetctx.codegen()
        if hasattr(codegen, "_pass_builder"):  # Otherwise Numba's own way only takes longer.
            self.state.library = library = _Library(codegen, func.__qualname__)
            library.is_hot, library.is_inlined = self.is_hot, self.state.flags.forceinline
            library.enable_object_caching()
        # The compiler makes millions of objects, and collections would take a tenth of its time.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()


class Compact(FullSpeed):
    """For all the rest, which LLVM optimises lightly, in a fraction of the time."""

    is_hot = False
