"""Choosing alpha on held-out rows."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._design import Design
from proxkit.cli._messages import Refusal, flag, listed, note, on_terminal, quoted
from proxkit.cli._moments import Fold, Rows, condensed
from proxkit.cli._numbers import is_number
from proxkit.cli._options import Fitting
from proxkit.cli._solving import fit_estimator

SQUARED_ERROR = "mean_squared_error"

# The estimators' grid, in units of the least alpha that leaves every column out.
_GRID = np.geomspace(1, 1e-3, 100)
_MOST_RARE_CLASSES = 8


@dataclass(frozen=True, eq=False)
class Search:
    """The held-out error by alpha, under the names that a CV estimator has for `cv_curve`."""

    measure: str
    folds: int
    alphas_: Array
    cv_error_: Array
    cv_standard_error_: Array

    @property
    def chosen(self) -> int:
        return int(np.argmin(self.cv_error_))

    @property
    def alpha_(self) -> float:
        return float(self.alphas_[self.chosen])

    @property
    def alpha_is_last_(self) -> bool:
        return bool(self.alpha_ == self.alphas_[-1] < self.alphas_[0])

    @property
    def cv_measure_(self) -> str:
        return self.measure.replace("_", " ")

    def summary(self, seed: int) -> dict[str, Any]:
        error, spread = self.cv_error_[self.chosen], self.cv_standard_error_[self.chosen]
        if not math.isfinite(error + spread):
            raise Refusal("the cross-validated error overflows; rescale the largest numbers")
        return {
            "measure": self.measure,
            "error": float(error),
            "standard_error": float(spread),
            "folds": self.folds,
            "seed": seed,
        }


def rows_to_fit(
    design: Design, folds: list[Fold], measure: str, training: Array | slice = slice(None)
) -> Rows:
    """Return all the rows, condensed if that pays, with the medians of `training` for gaps."""
    variables, few = design.filled(training), None
    if measure == SQUARED_ERROR:
        few = condensed(design.encoding, variables, design.y, design.weights, folds)
    return few or Rows(design.encoding.matrix(variables), design.y, design.by_row, folds)


def search_alpha(
    validated: Callable[..., Any],
    design: Design,
    folds: list[Fold],
    rows: Rows,
    alpha: float | None,
    measure: str,
) -> Search:
    """Measure the error at a given alpha, or along the estimators' grid.

    `validated` builds a CV estimator, and `rows` are the design's `rows_to_fit`.
    """

    def fitted(data: Rows, part: slice = slice(None), **options: Any) -> Any:
        estimator = validated(cv=data.folds[part], **options)
        fit_estimator(estimator, data.X, data.y, stage="the cross-validation", **data.by_row)
        return estimator

    alphas = None if alpha is None else np.array([alpha])
    if design.has_missing_numbers:
        # Medians are learned without the held-out rows, so each fold has a matrix of its own.
        if alphas is None:
            alphas = fitted(rows, slice(1), alphas=1).alpha_ * _GRID
        errors = []
        with progress_bar(on_terminal(), "folds", len(folds)) as bar:
            for k, (training, _) in enumerate(folds):
                own = rows_to_fit(design, folds, measure, training)
                errors.append(fitted(own, slice(k, k + 1), alphas=alphas).cv_error_)
                bar.advance()
        spread = np.std(errors, axis=0) / math.sqrt(len(folds) - 1)
        search = Search(measure, len(folds), alphas, np.mean(errors, axis=0), spread)
    else:
        found = fitted(rows, alphas=alphas, progress=on_terminal())
        search = Search(
            measure, len(folds), found.alphas_, found.cv_error_, found.cv_standard_error_
        )
    if search.alpha_is_last_:
        note(
            "the chosen alpha is the smallest that was tried, so a smaller --alpha may predict "
            "better still"
        )
    return search


def seeded_folds(design: Design, fitting: Fitting) -> list[Fold]:
    """Return shuffled folds, or none if a class is too rare for them and alpha is given."""
    from sklearn.model_selection import KFold, StratifiedKFold  # Slow to load.

    splitter, most = KFold, len(design.y)
    if design.classes is not None:
        counts = np.bincount(design.y)
        splitter, most = StratifiedKFold, int(counts.max())
        if counts.min() < 2:
            rare = [design.classes[code] for code in np.flatnonzero(counts < 2)]
            cause = (
                f"only one row has {listed(rare)} as its {quoted(fitting.target)}, which is too "
                "few to cross-validate"
            )
            if fitting.alpha is None:
                raise Refusal(f"{cause}; {_rare_class_remedies(rare, fitting)}")
            note(cause)
            return []
    if most < fitting.folds:
        note(f"there are only enough rows for {most} folds")
    folds = splitter(min(fitting.folds, most), shuffle=True, random_state=fitting.seed)
    with warnings.catch_warnings():
        # A class of two rows is absent from some held-out folds, but from no training part.
        warnings.filterwarnings("ignore", "The least populated class")
        return list(folds.split(design.y, design.y))


def _rare_class_remedies(rare: list[str], fitting: Fitting) -> str:
    others = "correct or remove such rows, or give --alpha"
    # --na holds for every column, so it must not name a number.
    if len(rare) > _MOST_RARE_CLASSES or any(map(is_number, rare)):
        return others
    words = " ".join(flag("--na", label) for label in rare)
    missing = "fill" if fitting.missing == "fill" else "skip"
    return f"pass {words} --missing {missing} or else {others}"
