"""The twelve paths that cross-validation runs every day."""

from benchmarks.race import race
from benchmarks.workloads import EVERYDAY


def main(names: list[str]) -> None:
    race(EVERYDAY, names)
