"""Numba's compiler, less the work that kernels of plain loops have no use for."""

import gc
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager

# These serve closures, array expressions, `with` blocks and variables that change their type.
_SKIPPED = {
    "with_lifting",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "dead_branch_prune",
    "reconstruct_ssa",
    "nopython_rewrites",
}


class _Library(JITCodeLibrary):
    """Runs LLVM's optimiser once. Numba runs it three times, to prune reference counts."""

    level: int

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=self.level)
        options.loop_vectorization = options.loop_interleaving = self.level > 1
        options.loop_unrolling = False  # It takes long, and gains nothing beside interleaving.
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class FullSpeed(CompilerBase):
    """For the loops that take the time, which LLVM vectorises."""

    level = 3

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager(type(self).__name__)
        for step, purpose in DefaultPassBuilder.define_nopython_pipeline(self.state).passes:
            if step.name() not in _SKIPPED:
                pipeline.add_pass(step, purpose)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        if hasattr(codegen, "_pass_builder"):  # Otherwise Numba's own way only takes longer.
            self.state.library = library = _Library(codegen, func.__qualname__)
            library.level = self.level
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

    level = 1
