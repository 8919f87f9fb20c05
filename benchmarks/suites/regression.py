"""The thirteen regression workloads that the solver was tuned on."""

from benchmarks.race import race
from benchmarks.workloads import TUNED


def main(names: list[str]) -> None:
    race(TUNED, names)
