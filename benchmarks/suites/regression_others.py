"""Regression problems of other seeds, shapes and storage."""

from benchmarks.race import race
from benchmarks.workloads import OTHERS


def main(names: list[str]) -> None:
    race(OTHERS, names)
