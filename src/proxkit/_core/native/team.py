"""Fork and join inside a linked kernel, within a microsecond.

Helpers from the thread pool watch a counter of unclaimed parts, and leave when it has been empty
for a while. The caller claims parts as well, so it never waits for a helper that has not begun.
"""

import sys
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from proxkit._core.native.arrays import Indices
from proxkit._core.native.calls import WORD, CallSite, CallType
from proxkit._core.native.kernels import Builtin, exported, inlined, linked
from proxkit._core.native.record import Record
from proxkit._core.threads import run_in_background

# Places in `Team.counters`, a cache line apart.
_UNCLAIMED, _FINISHED, _FAILED, _HELPERS = 0, 8, 9, 16
# A thread that waits offers its core to others after this many looks at a counter, and a helper
# leaves after so many offers in a row: some ten milliseconds.
_LOOKS, _IDLE_OFFERS = 500, 10_000
# Below this many simple operations, a job does not pay for the traffic between cores.
_SMALL_JOB = 25_000
# Large jobs are cut finer, so that a helper which is late or slow holds up little.
_PART = 1_000_000


class Team(Record):
    """`size` threads, the caller included. Jobs are cut by `size` alone, so that results do not
    depend on how many helpers come."""

    size: int
    may_summon: bool
    counters: Indices
    parts: int
    job: int
    arguments: int

    def __init__(self, size: int) -> None:
        super().__init__(size=size, counters=np.zeros(24, np.int64))

    def __enter__(self) -> None:
        """Begin a spell of work. If several threads have a team at work, none gets helpers."""
        if self.size > 1:
            _at_work[self] = threading.get_ident()
            _allot_helpers()

    def __exit__(self, *exception: object) -> None:
        if _at_work.pop(self, None) is not None:
            _allot_helpers()

    def dismiss(self) -> None:
        """Let the helpers go at once, since no work will follow."""
        self.may_summon = False

    def summon(self, count: int) -> None:
        """Ask the pool for helpers. If none ever comes, they are not asked for again."""
        _enrol(self, count)
        run_in_background(partial(_help, self), count)


_at_work: dict[Team, int] = {}  # With the thread of each.


def _allot_helpers() -> None:
    at_work = _at_work.copy()
    is_alone = len(set(at_work.values())) == 1
    for team in at_work:
        team.may_summon = is_alone


class _Primitive(CallType):
    """An operation on integers and addresses that Numba lacks."""

    def __init__(self) -> None:
        super().__init__(type(self).__name__)

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return types.int64, given

    def counter(self, site: CallSite, values: Any) -> Any:
        return site.builder.gep(site.builder.extract_value(values[0], 0), [values[1]])


class _AtomicRead(_Primitive):
    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return site.builder.load_atomic(self.counter(site, values), "acquire", 8)


class _AtomicAdd(_Primitive):
    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        counter = self.counter(site, values)
        return site.builder.atomic_rmw("add", counter, values[2], "acq_rel")


class _CompareAndSwap(_Primitive):
    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        counter = self.counter(site, values)
        outcome = site.builder.cmpxchg(counter, values[2], values[3], "acq_rel", "acquire")
        return site.builder.extract_value(outcome, 0)


_JOB = ir.FunctionType(WORD, [WORD] * 3)


class _RunPart(_Primitive):
    """Call `job(arguments, part, parts)`, which returns whether the part raised."""

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return site.builder.call(site.builder.inttoptr(values[0], _JOB.as_pointer()), values[1:])


class _Yield(_Primitive):
    """Offer this thread's core to another."""

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        prototype = ir.FunctionType(ir.IntType(32), [])
        site.builder.call(cgutils.get_or_insert_function(site.builder.module, prototype, name), [])
        return WORD(0)


class _Raise(_Primitive):
    """Raise this thread's pending exception, such as Ctrl-C while compiling, or else a new one."""

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        def fail(python: Any) -> Any:
            with site.builder.if_then(cgutils.is_null(site.builder, python.err_occurred())):
                python.err_set_string("PyExc_RuntimeError", "a part of a parallel job failed")
            return python.get_null_object()

        site.in_python(fail)
        return WORD(0)


class _ForkJoin(_Primitive):
    """`fork_join(team, parts, kernel, *args)` calls `kernel(part, parts, *args)` for every part.

    The kernel returns None. It may not fork again, or call a record's method.
    """

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        builder, team, parts = site.builder, values[0], values[1]
        whole = [types.int64, types.int64, *kinds[3:]], [WORD(0), WORD(1), *values[3:]]
        address, passed, arguments = kinds[2].bind(site, *whole)
        with builder.if_else(builder.icmp_signed("==", parts, WORD(1))) as (alone, together):
            with alone:
                site.call(address, types.none, passed, arguments)
            with together:
                packed = cgutils.make_anonymous_struct(builder, [address, *arguments[2:]])
                job = _unpacker(site, packed.type, passed)
                place = cgutils.alloca_once_value(builder, packed)
                words = [builder.ptrtoint(pointer, WORD) for pointer in (job, place)]
                sharing = (kinds[0], *[types.int64] * 3)
                _share._numba_type_.emit(site, None, sharing, [team, parts, *words])  # type: ignore[attr-defined]
        return WORD(0)


def _unpacker(site: CallSite, packed_type: Any, kinds: Sequence[Any]) -> Any:
    """Write the job function that calls a kernel whose address and arguments lie in memory."""
    module, convention = site.builder.module, site.context.call_conv
    job = ir.Function(module, _JOB, module.get_unique_name("job"))
    job.linkage = "internal"
    builder = ir.IRBuilder(job.append_basic_block())
    packed = builder.load(builder.inttoptr(job.args[0], packed_type.as_pointer()))
    address, *values = (builder.extract_value(packed, i) for i in range(len(packed_type)))
    kernel = builder.bitcast(address, convention.get_function_type(types.none, kinds).as_pointer())
    arguments = [*job.args[1:], *values]
    status, _ = convention.call_function(builder, kernel, types.none, kinds, arguments)
    builder.ret(builder.zext(status.is_error, WORD))
    return job


_read: Any = Builtin(_AtomicRead())
_add: Any = Builtin(_AtomicAdd())
_compare_and_swap: Any = Builtin(_CompareAndSwap())
_run_part: Any = Builtin(_RunPart())
_yield: Any = Builtin(_Yield())
_raise: Any = Builtin(_Raise())
fork_join: Any = Builtin(_ForkJoin())


@inlined
def parts_for(team: Team, work: float) -> int:
    """Return into how many parts a job of so many simple operations is cut."""
    if team.size == 1 or work < _SMALL_JOB:
        return 1
    return team.size * (1 if work < team.size * _PART else 4)


@inlined
def share_of(size: int, part: int, parts: int) -> tuple[int, int]:
    """Return where one part of `range(size)` starts and stops."""
    return size * part // parts, size * (part + 1) // parts


@inlined
def _claim_a_part(team: Team) -> bool:
    counters = team.counters
    unclaimed = _read(counters, _UNCLAIMED)
    if not unclaimed:
        return False
    if _compare_and_swap(counters, _UNCLAIMED, unclaimed, unclaimed - 1) == unclaimed:
        _add(counters, _FAILED, _run_part(team.job, team.arguments, unclaimed, team.parts))
        _add(counters, _FINISHED, 1)
    return True


@linked
def _share(team: Team, parts: int, job: int, arguments: int) -> None:
    counters = team.counters
    missing = team.size - 1 - _read(counters, _HELPERS)
    if missing > 0 and team.may_summon:
        team.summon(missing)
    team.parts, team.job, team.arguments, counters[_FINISHED] = parts, job, arguments, 0
    # The caller always takes the first part, whose data may still be in its core's cache.
    _add(counters, _UNCLAIMED, parts - 1)
    _add(counters, _FAILED, _run_part(job, arguments, 0, parts))
    looks = 0
    while _read(counters, _FINISHED) < parts - 1:
        looks += not _claim_a_part(team)
        if looks % _LOOKS == _LOOKS - 1:
            _yield()
    if counters[_FAILED]:
        _raise()


@exported
def _enrol(team: Team, count: int) -> None:
    _add(team.counters, _HELPERS, count)


@exported
def _help(team: Team) -> None:
    idle = 0
    while idle < _LOOKS * _IDLE_OFFERS and team.may_summon:
        idle = 0 if _claim_a_part(team) else idle + 1
        if idle % _LOOKS == _LOOKS - 1:
            _yield()
    _add(team.counters, _HELPERS, -1)
