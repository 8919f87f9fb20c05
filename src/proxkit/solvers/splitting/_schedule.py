"""When to compute a certificate, which costs several steps of a splitting method."""

import math

# The steps between two checks, as (at least, or this share of all so far).
_CHEAP_EARLY, _CHEAP_LATE = (1, 1 / 4), (20, 1 / 20)
_SHORTEST, _LONGEST_EARLY, _LONGEST_LATE = (3, 1 / 8), (8, 1.0), (64, 1 / 6)


class CheckSchedule:
    """Cheap checks come at fixed intervals. Dear ones come when the certificate is likely to pass.

    That time is extrapolated from the last two checks at a linear rate, which a sublinear method
    does not reach, so such a guess is early rather than late. It is never later than a rate of
    1/k² would make it.
    """

    def __init__(self, is_cheap: bool) -> None:
        self._is_cheap = is_cheap
        self.due = 1 if is_cheap else _LONGEST_EARLY[0]
        self._last = 0, math.inf

    def record(self, nit: int, excess: float) -> None:
        """Take in a check whose figure was `excess` times what passes."""
        if self._is_cheap:
            self.due = nit + min(_interval(_CHEAP_EARLY, nit), _interval(_CHEAP_LATE, nit))
            return
        (earlier, before), self._last = self._last, (nit, excess)
        wait = min(_interval(_LONGEST_EARLY, nit), _interval(_LONGEST_LATE, nit))
        if 1 < excess < before < math.inf:
            rate = math.log(before / excess) / (nit - earlier)
            wait = min(wait, math.ceil(math.log(excess) / rate))
        if 1 < excess < math.inf:
            wait = min(wait, math.ceil(nit * (math.sqrt(excess) - 1)))
        self.due = nit + max(wait, _interval(_SHORTEST, nit))


def _interval(rule: tuple[int, float], nit: int) -> int:
    return max(rule[0], int(rule[1] * nit))
