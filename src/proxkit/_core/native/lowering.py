"""From Numba's typed statements to LLVM's, in as few instructions as will do.

Each instruction is built and printed in Python and then parsed, so their number sets the time
that a kernel takes to compile. Whatever is not handled here is left to Numba.
"""

import operator
from collections import defaultdict
from typing import Any

from numba.core import analysis, cgutils, ir, lowering, types
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import Optional
from numba.core.types.scalars import IntegerLiteral

from proxkit._core.native.calls import CallSite, CallType
from proxkit._core.native.views import part_of

# Kernels use few operations on few types, and Numba would search its registry at each use.
_implementations: dict[object, Any] = {}


def _single_values(blocks: dict[int, Any]) -> set[str]:
    """Return the variables that are assigned once, and on every way to each of their uses."""
    assignments, uses = defaultdict(list), defaultdict(list)
    for label, block in blocks.items():
        for statement in block.find_insts(ir.Assign):
            assignments[statement.target.name].append(label)
    # These are the uses that no assignment precedes in their own block.
    for label, names in analysis.compute_use_defs(blocks).usemap.items():
        for name in names:
            uses[name].append(label)
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()

    def precedes(first: int, use: int) -> bool:
        # Blocks are lowered in the order of their labels.
        return first < use and first in dominators.get(use, ())

    return {
        name
        for name, labels in assignments.items()
        if len(labels) == 1 and all(precedes(labels[0], use) for use in uses[name])
    }


class Lower(lowering.Lower):
    """Numba's lowering for code without reference counts, `try` blocks or a debugger.

    A variable gets a place in memory only if its value depends on the way taken to a use.
    """

    def init(self) -> None:
        self._single = _single_values(self.func_ir.blocks)
        self._values: dict[str, Any] = {}

    def getvar(self, name: str) -> Any:
        if name not in self.varmap:
            kind = self.context.get_value_type(self.typeof(name))
            self.varmap[name] = cgutils.alloca_once(self.builder, kind)
        return self.varmap[name]

    def loadvar(self, name: str) -> Any:
        if name not in self._values:
            self._values[name] = self.builder.load(self.getvar(name))
        return self._values[name]

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        self._values[name] = value
        if name not in self._single:
            self.builder.store(value, self.getvar(name))

    def lower_block(self, block: Any) -> None:
        """Lower a block without first printing each statement for the messages."""
        for name in self.varmap:  # These must be read again.
            self._values.pop(name, None)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)

    def incref(self, kind: Any, value: Any) -> None:
        """Count no references."""

    def lower_assign(self, ty: Any, inst: Any) -> Any:
        if isinstance(inst.value, ir.Global) and isinstance(ty, CallType):
            return self.context.get_dummy_value()  # Its type says all.
        return super().lower_assign(ty, inst)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("getiter", "iternext"):
            sig = self.fndesc.calltypes[expr]
            return self._cast(self._operate(expr.op, sig, expr.value), sig.return_type, resty)
        if expr.op in ("pair_first", "pair_second"):
            pair, is_second = self.typeof(expr.value.name), expr.op == "pair_second"
            part = part_of(self.builder, self.loadvar(expr.value.name), int(is_second))
            return self._cast(part, pair.second_type if is_second else pair.first_type, resty)
        return super().lower_expr(resty, expr)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        sig = self.fndesc.calltypes[expr]
        if op is not operator.pow:
            result = self._operate(op, sig, expr.lhs, expr.rhs)
        elif self.typeof(expr.rhs.name) == IntegerLiteral(2):  # Numba would compile a loop.
            square = sig.return_type(sig.return_type, sig.return_type)
            result = self._operate(operator.mul, square, expr.lhs, expr.lhs)
        else:
            return super().lower_binop(resty, expr, op)
        return self._cast(result, sig.return_type, resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        whole, place = self.typeof(value.name), self.typeof(index.name)
        if isinstance(whole, BaseTuple) and isinstance(place, IntegerLiteral):
            number = range(len(whole))[place.literal_value]
            part = part_of(self.builder, self.loadvar(value.name), number)
            return self._cast(part, whole[number], resty)
        result = self._operate(operator.getitem, signature, value, index)
        return self._cast(result, signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        return self._operate(operator.setitem, signature, target_var, index_var, value_var)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        callee, sig = self.typeof(expr.func.name), self.fndesc.calltypes[expr]
        # An optional result comes with a return code that `CallSite.call` would take for an error.
        is_optional = isinstance(sig.return_type, Optional)
        if is_optional or not isinstance(callee, CallType | types.Dispatcher):
            return super().lower_call(resty, expr)
        site = CallSite(self.context, self.builder)
        values = self.fold_call_args(callee, sig, expr.args, expr.vararg, expr.kws)
        if isinstance(callee, CallType):
            result = callee.emit(site, self.loadvar(expr.func.name), sig.args, values)
        else:
            compiled = callee.dispatcher.get_compile_result(sig)
            self.library.add_linking_library(compiled.library)
            function = self.context.declare_function(self.module, compiled.fndesc)
            result = site.call(function, sig.return_type, sig.args, values)
        if sig.return_type == types.none:
            result = self.context.get_dummy_value()
        return self._cast(result, sig.return_type, resty)

    def _cast(self, value: Any, given: Any, wanted: Any) -> Any:
        return self.context.cast(self.builder, value, given, wanted)

    def _operate(self, operation: Any, sig: Any, *operands: Any) -> Any:
        if (operation, sig) not in _implementations:
            function, exact, typing = operation, sig, self.context.typing_context
            if callable(operation):
                function = typing.resolve_value_type(operation)
                exact = function.get_call_type(typing, sig.args, {})
            _implementations[operation, sig] = self.context.get_function(function, exact)
        values = list(map(self._cast_var, operands, sig.args))
        return _implementations[operation, sig](self.builder, values)
