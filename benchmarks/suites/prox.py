"""Single proximal operators against the fastest peer, and their growth with size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import best_time, isolated, print_table

SIZE = 1_000_000
Call = Callable[[], Any]


def _sorted_simplex(v: np.ndarray, total: float) -> np.ndarray:
    ordered = np.sort(v)[::-1]
    levels = (np.cumsum(ordered) - total) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


def _ramp(size: int) -> np.ndarray:
    """A slow ramp between two jumps, on which segment-by-segment methods take quadratic time."""
    v = np.arange(size) * (4 / size**2)
    v[0], v[-1] = -2.0, v[-1] + 2
    return v


def _data(kind: str, size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    if kind == "nuclear":
        return rng.standard_normal((2000, 500))
    return _ramp(size) if kind == "tv-ramp" else rng.standard_normal(size)


def _ours(kind: str, v: np.ndarray, parameter: float) -> Call:
    from proxkit import penalties, sets

    term = {
        "l1": penalties.L1,
        "l1-ball": sets.L1Ball,
        "simplex": sets.Simplex,
        "tv": penalties.TV1D,
        "tv-ramp": penalties.TV1D,
        "nuclear": penalties.Nuclear,
    }[kind]
    return lambda: term(parameter).prox(v)


def _peer(name: str, v: np.ndarray, parameter: float) -> Call:
    if name == "NumPy clip":
        return lambda: v - np.clip(v, -parameter, parameter)
    if name == "NumPy sort":
        return lambda: _sorted_simplex(v, parameter)
    if name == "SPAMS":
        import spams

        column = np.asfortranarray(v[:, None])
        return lambda: spams.sparseProject(column, thrs=parameter, mode=1, pos=False).ravel()
    if name == "spgl1":
        from spgl1.spgl1 import oneprojector

        return lambda: oneprojector(v, 1.0, parameter)
    if name == "copt":
        from copt.tv_prox import prox_tv1d

        return lambda: prox_tv1d(v, parameter)
    import pyproximal

    return lambda: pyproximal.Nuclear(v.shape, sigma=parameter).prox(v.ravel(), 1.0)


def _timed(entrant: str, kind: str, parameters: list[float], size: int) -> list[tuple[float, Any]]:
    v = _data(kind, size)
    calls = (
        _ours(kind, v, p) if entrant == "proxkit" else _peer(entrant, v, p) for p in parameters
    )
    return [best_time(call, budget=0.3) for call in calls]


# The ball and the simplex keep a handful of entries at the first size, and most at the last.
WORKLOADS = {
    "l1": ([1.0], ["NumPy clip"]),
    "l1-ball": ([1.0, 1e4, 4e5], ["SPAMS", "spgl1"]),
    "simplex": ([1.0, 1e4, 4e5], ["NumPy sort"]),
    "tv": ([0.1, 1.0, 10.0], ["copt"]),
    "tv-ramp": ([1.0], ["copt"]),
    "nuclear": ([50.0], ["PyProximal"]),
}


def _race(kind: str) -> list[list[Any]]:
    parameters, peers = WORKLOADS[kind]
    ours = isolated(_timed, "proxkit", kind, parameters, SIZE)
    theirs = {peer: isolated(_timed, peer, kind, parameters, SIZE) for peer in peers}
    rows = []
    for k, (seconds, x) in enumerate(ours):
        finished = [(*runs[k], peer) for peer, runs in theirs.items() if runs is not None]
        if not finished:
            rows.append([kind, f"{parameters[k]:g}", 1e3 * seconds, "none finished", "", "", ""])
            continue
        best, answer, peer = min(finished, key=lambda run: run[0])
        difference = float(np.abs(x.ravel() - answer.ravel()).max())
        rows.append(
            [
                kind,
                f"{parameters[k]:g}",
                1e3 * seconds,
                peer,
                1e3 * best,
                best / seconds,
                difference,
            ]
        )
    return rows


def _growth() -> list[list[Any]]:
    rows = []
    for kind in ("copy", "l1", "l1-ball", "simplex", "tv", "tv-ramp"):
        times = []
        for size in (SIZE // 10, SIZE, 10 * SIZE):
            parameter = size / 100 if kind in ("l1-ball", "simplex") else 1.0
            v = _data(kind, size)
            # A plain copy shows what leaving the cache costs by itself.
            call = v.copy if kind == "copy" else _ours(kind, v, parameter)
            times.append(1e3 * best_time(call, budget=0.2)[0])
        rows.append([kind, *times, times[1] / times[0], times[2] / times[1]])
    return rows


def _conditioning() -> list[list[Any]]:
    """Compare the nuclear prox with the exact answer, for singular values from 1 to 1e-12."""
    from proxkit import penalties

    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, 500)))[0] for n in (2000, 500))
    values = np.logspace(0, -12, 500)
    v, rows = (left * values) @ right.T, []
    for weight in (0.1, 0.04, 1e-4, 1e-10):
        exact = (left * np.maximum(values - weight, 0)) @ right.T
        answers = penalties.Nuclear(weight).prox(v), _peer("PyProximal", v, weight)()
        rows.append([f"{weight:g}", *(np.linalg.norm(x.ravel() - exact.ravel()) for x in answers)])
    return rows


def main(names: list[str]) -> None:
    """Run the named workloads, `growth` or `conditioning`; by default all of them."""
    known = [*WORKLOADS, "growth", "conditioning"]
    if unknown := set(names) - set(known):
        raise SystemExit(f"unknown workloads {sorted(unknown)}; choose from {known}")
    names = names or known
    if kinds := [name for name in names if name in WORKLOADS]:
        header = ["operator", "parameter", "ms", "fastest peer", "its ms", "ratio", "difference"]
        print_table(header, (row for kind in kinds for row in _race(kind)))
    if "growth" in names:
        header = ["operator", "ms at 1e5", "at 1e6", "at 1e7", "first ratio", "second ratio"]
        print_table(header, isolated(_growth))
    if "conditioning" in names:
        print_table(["weight", "error", "PyProximal's error"], isolated(_conditioning))
