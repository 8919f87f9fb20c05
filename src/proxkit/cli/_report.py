"""What `proxkit fit` prints, for people and for programs."""

import math
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._dates import date_text
from proxkit.cli._messages import counted, printable, quoted
from proxkit.cli._model import Model, Variable
from proxkit.cli._numbers import PERCENT

# A text column with more levels than the first shows those with the largest effects.
_MOST_LEVELS, _LARGEST_LEVELS = 10, 6
_LONGEST_LABEL = 60


def report_object(model: Model) -> dict[str, Any]:
    def by_class(values: Array) -> Any:
        if len(values) == 1:
            return float(values[0])
        return dict(zip(model.classes or (), values.tolist(), strict=True))

    def by_level(variable: Variable) -> Any:
        if variable.levels is None:
            return by_class(variable.coefficients[0])
        return {level: by_class(values) for level, values in _levels(model, variable)}

    return {
        "model": model.kind,
        "target": model.target,
        "classes": model.classes,
        "exposure": model.exposure,
        "selected": [variable.name for variable in model.variables if variable.is_selected],
        "intercept": by_class(model.intercepts),
        "coefficients": {variable.name: by_level(variable) for variable in model.variables},
        "time_origins": {
            each.name: date_text(each.time.origin) for each in model.variables if each.time
        },
        "units": {each.name: each.unit for each in model.variables if each.unit},
        **model.fit,
    }


def report_text(model: Model) -> str:
    fit = model.fit
    selected = [variable for variable in model.variables if variable.is_selected]
    per = "" if model.exposure is None else f" per {quoted(model.exposure)}"
    rows = counted(fit["rows"], "row")
    if fit["skipped_rows"]:
        rows += f" ({fit['skipped_rows']:,} skipped)"
    if fit["weights"] is not None:
        rows += f", weighted by {quoted(fit['weights'])}"
    ratio = "" if fit["l1_ratio"] == 1 else f", l1 ratio {fit['l1_ratio']:g}"
    lines = [
        f"Model: {model.kind} for {quoted(model.target)}{per} on {rows}",
        f"Penalty: alpha {fit['alpha']:.6g}{ratio}",
        f"Chosen: {len(selected):,} of {counted(len(model.variables), 'column')}",
        "",
        *_coefficient_lines(model, selected),
        "",
        f"Cross-validated error: {_validation_text(fit['cross_validation'])}",
        f"Certificate: {certificate_text(**fit['certificate'])}",
    ]
    return "\n".join(lines)


def certificate_text(converged: bool, gap: float | None, tol: float) -> str:
    state = "converged" if converged else "NOT converged"
    if gap is None:
        return f"{state}, judged by the residual at a relative tolerance of {tol:g}"
    return f"{state}; the objective is within {gap:.2g} of its minimum (duality gap)"


def _levels(model: Model, variable: Variable) -> list[tuple[str, Array]]:
    """Return a text column's coefficients by level. Filled gaps are the level ""."""
    found = list(zip(variable.levels or (), variable.coefficients, strict=True))
    if variable.name in model.fit["filled"]:
        found.append(("", np.asarray(variable.fill)))
    return found


def _coefficient_lines(model: Model, selected: list[Variable]) -> list[str]:
    headings = model.classes or ["log rate" if model.kind == "poisson" else "coefficient"]
    if len(headings) == 2:
        headings = [f"log odds of {quoted(headings[1])}"]
    labelled = [("(intercept)", model.intercepts)]
    for variable in selected:
        labelled += _labelled_coefficients(model, variable)
    rows = [list(map(printable, ["column", *headings]))]
    for label, values in labelled:
        figures = [f"{value:.6g}" for value in values] or [""] * len(headings)
        rows.append([printable(label), *figures])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    cells = (["", row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
    return ["  ".join(row).rstrip() for row in cells]


def _labelled_coefficients(model: Model, variable: Variable) -> list[tuple[str, Array]]:
    name = variable.name
    if variable.levels is None:
        if variable.time is not None:
            name += f" (days since {date_text(variable.time.origin)})"
        elif variable.unit == PERCENT:
            name += " (100% = 1)"
        return [(name, variable.coefficients[0])]
    levels = _levels(model, variable)
    rest = []
    if len(levels) > _MOST_LEVELS:
        rest = [(f"{name}: {len(levels) - _LARGEST_LEVELS:,} smaller, see --json", np.zeros(0))]
        levels.sort(key=lambda pair: -np.abs(pair[1]).max())
        del levels[_LARGEST_LEVELS:]
    labels = (f"{name} = {level[:_LONGEST_LABEL] or '(missing)'}" for level, _ in levels)
    return [*zip(labels, (values for _, values in levels), strict=True), *rest]


def _validation_text(validation: dict[str, Any] | None) -> str:
    if validation is None:
        return "not measured"
    error, measure = validation["error"], validation["measure"].replace("_", " ")
    root = f", root {math.sqrt(error):.4g}" if measure == "mean squared error" else ""
    return (
        f"{measure} {error:.4g} (standard error {validation['standard_error']:.2g}){root}; "
        f"{validation['folds']} folds, seed {validation['seed']}"
    )
