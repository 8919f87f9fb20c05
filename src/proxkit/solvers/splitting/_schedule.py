"""When to compute a certificate, which costs several steps of a splitting method."""

import math
from typing import NamedTuple


class _Interval(NamedTuple):
    """The steps between two checks: this `share` of all so far, but at `least` so many."""

    least: int
    share: float

    def after(self, nit: int) -> int:
        return max(self.least, int(self.share * nit))


# Cheap checks come at the shorter of these.
_CHEAP_EARLY, _CHEAP_LATE = _Interval(1, 1 / 4), _Interval(20, 1 / 20)
# Dear checks come no later than the shorter of these,
_LONGEST_EARLY, _LONGEST_LATE = _Interval(8, 1.0), _Interval(64, 1 / 6)
# and no sooner than this.
_SHORTEST = _Interval(3, 1 / 8)


class CheckSchedule:
    """Cheap checks come at fixed intervals. Dear ones come when the certificate is likely to pass.

    That time is extrapolated from the last two checks at a linear rate, which a sublinear method
    does not reach, so such a guess is early rather than late. It is never later than a rate of
    1/k² would make it.
    """

    def __init__(self, is_cheap: bool) -> None:
        self._is_cheap = is_cheap
        self.due = 1 if is_cheap else _LONGEST_EARLY.least
        self._last = 0, math.inf

    def record(self, nit: int, ratio: float) -> None:
        """Take in a check whose figure was `ratio` times what passes."""
        if self._is_cheap:
            self.due = nit + min(_CHEAP_EARLY.after(nit), _CHEAP_LATE.after(nit))
            return
        (earlier, before), self._last = self._last, (nit, ratio)
        wait = min(_LONGEST_EARLY.after(nit), _LONGEST_LATE.after(nit))
        if 1 < ratio < before < math.inf:
            rate = math.log(before / ratio) / (nit - earlier)
            wait = min(wait, math.ceil(math.log(ratio) / rate))
        if 1 < ratio < math.inf:
            wait = min(wait, math.ceil(nit * (math.sqrt(ratio) - 1)))
        self.due = nit + max(wait, _SHORTEST.after(nit))
