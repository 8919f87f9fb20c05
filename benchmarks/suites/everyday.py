"""The twelve paths that cross-validation runs every day, and Cox and Gamma paths."""

from benchmarks import everyday_folds
from benchmarks.cox_and_gamma import COX_AND_GAMMA
from benchmarks.race import race
from benchmarks.workloads import EVERYDAY


def main(names: list[str]) -> None:
    race(EVERYDAY, names)
    race(COX_AND_GAMMA, names)
    if not names or "folds" in names:
        everyday_folds.main()
