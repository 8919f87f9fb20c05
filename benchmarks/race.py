"""Time to within a relative 1e-6 of the optimum, for proxkit and each peer.

Each peer runs at the loosest tolerance that reaches that accuracy. `calibration.json` keeps that
tolerance and the processor seconds it took; delete an entry to search again.
"""

import json
import pickle
import signal
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import entrants
from benchmarks.data import MissingData
from benchmarks.harness import best_time, geometric_mean, isolated, print_table
from benchmarks.problem import Problem

ACCURACY = 1e-6
CALIBRATION = Path(__file__).with_name("calibration.json")
_TOLERANCES = [float(f"{10 ** (-half / 2):.1e}") for half in range(2, 33)]
# A peer whose solve takes longer than this is out of the race.
_SLOW_SECONDS = 10.0
# Peers that calibration found this many times slower than the best one are not timed again.
_CONTENDER = 3.0
# Calibration reads a clock that moves in steps of several milliseconds.
_CLOCK_TICKS = 0.02


def _load(file: str) -> Problem:
    warnings.simplefilter("ignore")
    problem = pickle.loads(Path(file).read_bytes())
    if isinstance(problem.X, np.ndarray):
        # As if the user had just built it: NumPy's own allocations get huge pages.
        return replace(problem, X=problem.X.copy(order="K"))
    return problem


def _error(problem: Problem, solutions, optima: list[float]) -> float:
    if len(solutions) != len(optima):
        return np.inf
    return float(np.max(problem.objectives(solutions) / optima - 1))


def _lower_bounds(file: str) -> list[float]:
    """Return dual objectives, computed here from tight solutions, so that no library is trusted."""
    problem = _load(file)
    exact = replace(problem, X=problem.X.astype(float), y=problem.y.astype(float))
    return problem.dual_objectives(entrants.proxkit(exact, 1e-11)).tolist()


def _calibrate(file: str, peer: str, optima: list[float], cutoff: float) -> list[float] | str:
    """Return the loosest tolerance that is accurate enough and its time, or why there is none."""
    problem, solve = _load(file), getattr(entrants, peer)
    step = len(_TOLERANCES) - 1 if peer == "sklearn_lars" else 0  # It has no tolerance.
    limit = 2 * cutoff + (30 if peer.startswith("skglm") else 1)
    try:
        signal.setitimer(signal.ITIMER_PROF, limit + 10)
        solve(problem, _TOLERANCES[0])  # Importing and compiling are not counted.
        while step < len(_TOLERANCES):
            seconds, solutions = np.inf, None
            # skglm compiles more of itself as the tolerance tightens.
            for _ in range(2 if peer.startswith("skglm") else 1):
                signal.setitimer(signal.ITIMER_PROF, limit)  # The signal ends this process.
                start = time.process_time()
                solutions = solve(problem, _TOLERANCES[step])
                seconds = time.process_time() - start + getattr(solutions, "seconds_in_r", 0)
            signal.setitimer(signal.ITIMER_PROF, 0)
            error = _error(problem, solutions, optima)
            if error <= ACCURACY:
                return [_TOLERANCES[step], float(f"{seconds:.2g}")]
            if seconds > cutoff:
                return "too slow"
            # The error falls no faster than the square of the tolerance.
            step += max(1, int(np.log10(min(error, 0.01) / ACCURACY)) - 1)
    except Exception as error:
        return f"fails: {type(error).__name__}"
    return "not accurate enough"


def _time(file: str, entrant: str, tol: float | None, optima: list[float]) -> float:
    problem, solve = _load(file), getattr(entrants, entrant)
    seconds, solutions = best_time(lambda: solve(problem, tol), most=50)
    return seconds if _error(problem, solutions, optima) <= ACCURACY else np.inf


def _time_of_a_pass(file: str) -> float:
    problem = _load(file)
    vector = np.ones(len(problem.y), problem.X.dtype)
    return best_time(lambda: problem.X.T @ vector, budget=0.2, most=50)[0]


def calibrated(name: str, problem: Problem, file: str) -> dict:
    """Return a workload's entry in `calibration.json`, searching for what is missing."""
    entry = json.loads(CALIBRATION.read_text()).get(name, {})
    missing = [peer for peer in entrants.peers(problem) if peer not in entry]
    optima = isolated(_lower_bounds, file, limit=600)
    for peer in missing:
        known = [_CONTENDER * found[1] for found in entry.values() if isinstance(found, list)]
        cutoff = min([_SLOW_SECONDS, *known]) + _CLOCK_TICKS
        entry[peer] = isolated(_calibrate, file, peer, optima, cutoff, limit=400) or "too slow"
        stored = json.loads(CALIBRATION.read_text()) | {name: entry}
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
        CALIBRATION.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return entry | {"optima": optima}


def _row(name: str, problem: Problem, file: str) -> list:
    entry = calibrated(name, problem, file)
    optima = entry.pop("optima")
    able = {peer: found for peer, found in entry.items() if isinstance(found, list)}
    able = {peer: able[peer] for peer in entrants.peers(problem) if peer in able}
    quickest = min(seconds for _, seconds in able.values())
    able |= {f"{peer}_threaded": found for peer, found in able.items() if "adelie" in peer}
    times = {
        peer: isolated(_time, file, peer, tol, optima) or np.inf
        for peer, (tol, seconds) in able.items()
        if seconds <= _CONTENDER * quickest + _CLOCK_TICKS
    }
    ours, best = isolated(_time, file, "proxkit", None, optima), min(times, key=times.get)
    passes = ours / isolated(_time_of_a_pass, file)
    return [name, 1e3 * ours, round(passes), best, 1e3 * times[best], times[best] / ours]


def race(workloads: dict[str, Callable[[], Problem]], names: list[str]) -> None:
    """Print the table for the workloads whose names start with one of `names`, or for all."""
    ratios, left_out = [], []

    def rows():
        for name, build in workloads.items():
            if names and not name.startswith(tuple(names)):
                continue
            try:
                problem = build()
            except MissingData as missing:
                left_out.append(f"Left out {name}: {missing}")
                continue
            with tempfile.NamedTemporaryFile() as file:
                pickle.dump(problem, file, protocol=5)
                file.flush()
                row = _row(name, problem, file.name)
            ratios.append(row[-1])
            yield row

    print_table(["workload", "proxkit, ms", "in passes", "fastest peer", "its ms", "ratio"], rows())
    if ratios:
        print(f"\nGeometric mean {geometric_mean(ratios):.2f}, least {min(ratios):.2f}")
    print(*left_out, sep="\n")
