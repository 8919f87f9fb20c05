"""From LLVM's instructions to machine code, with as much effort as a kernel repays.

| a kernel that | is optimised | and its machine code is generated |
| --- | --- | --- |
| is `hot` | fully, with vectorised loops | with care |
| has a loop | lightly | with care |
| has none, or only ever runs inside its callers | lightly | in a quarter of the time |
"""

import re
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.runtime import rtsys

# The second `sroa` moves the counters of loops into registers.
_LIGHT_PASSES = (
    "always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg", "instruction_combine",
    "sroa", "loop_rotate", "simplify_cfg", "global_dead_code_eliminate",
)  # fmt: skip

_BLOCK_AND_PREDECESSORS = re.compile(r"^(\S+): +; preds = %(.*)$", re.MULTILINE)


def has_loop(module: Any) -> bool:
    """Say whether control can come back to a block of an LLVM module."""
    for function in str(module).split("\ndefine "):
        blocks = _BLOCK_AND_PREDECESSORS.findall(function)
        try:
            TopologicalSorter({name: before.split(", %") for name, before in blocks}).prepare()
        except CycleError:
            return True
    return False


@cache
def _quick_generator(codegen: Any) -> Any:
    """Return the code generator that Numba itself would use under `NUMBA_OPT=0`."""
    options = {"opt": 0}
    codegen._customize_tm_options(options)
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(**options)


class Library(JITCodeLibrary):
    """Runs LLVM's optimiser once. Numba runs it three times, to prune reference counts."""

    def __init__(self, codegen: Any, name: str, is_hot: bool, is_inlined: bool) -> None:
        super().__init__(codegen, name)
        self._is_hot, self._is_inlined = is_hot, is_inlined
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # That is the runtime which counts references.
            super().add_linking_library(library)

    def _get_module_for_linking(self) -> Any:
        """Of a kernel that is called by address only the names are stored, and so load quickly."""
        if self._is_inlined:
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
        if self._is_hot:
            passes = builder.getModulePassManager()
        else:
            passes = binding.create_new_module_pass_manager()
            for name in _LIGHT_PASSES:
                getattr(passes, f"add_{name}_pass")()
        passes.run(self._final_module, builder)

    def _finalize_specific(self) -> None:
        if self._is_hot or (not self._is_inlined and has_loop(self._final_module)):
            super()._finalize_specific()
            return
        # The engine takes this as it takes cached code, and then it must be put back to be stored.
        code = _quick_generator(self._codegen).emit_object(self._final_module)
        self._compiled_object = code
        super()._finalize_specific()
        self._compiled_object = code
