"""What `proxkit fit` prints, for people and for programs."""

import math
from typing import Any

from proxkit._core.arrays import Array
from proxkit.cli._messages import counted, printable, quoted
from proxkit.cli._model import Model, Variable


def report_object(model: Model) -> dict[str, Any]:
    def by_class(values: Array) -> Any:
        if len(values) == 1:
            return float(values[0])
        return dict(zip(model.classes or (), values.tolist(), strict=True))

    def by_level(variable: Variable) -> Any:
        if variable.levels is None:
            return by_class(variable.coefficients[0])
        return dict(zip(variable.levels, map(by_class, variable.coefficients), strict=True))

    return {
        "model": model.kind,
        "target": model.target,
        "classes": model.classes,
        "selected": [variable.name for variable in model.variables if variable.is_selected],
        "intercept": by_class(model.intercepts),
        "coefficients": {variable.name: by_level(variable) for variable in model.variables},
        **model.fit,
    }


def report_text(model: Model) -> str:
    fit = model.fit
    selected = [variable for variable in model.variables if variable.is_selected]
    skipped = f" ({fit['skipped_rows']:,} skipped)" * bool(fit["skipped_rows"])
    ratio = f", l1 ratio {fit['l1_ratio']:g}" * (fit["l1_ratio"] != 1)
    lines = [
        f"Model: {model.kind} for {quoted(model.target)} on {counted(fit['rows'], 'row')}{skipped}",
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


def _coefficient_lines(model: Model, selected: list[Variable]) -> list[str]:
    headings = model.classes or ["coefficient"]
    if len(headings) == 2:
        headings = [f"log odds of {quoted(headings[1])}"]
    labelled = [("(intercept)", model.intercepts)]
    for variable in selected:
        labels = [f"{variable.name} = {level}" for level in variable.levels or ()]
        labelled += zip(labels or [variable.name], variable.coefficients, strict=True)
    rows = [list(map(printable, ["column", *headings]))]
    rows += [[printable(label), *(f"{x:.6g}" for x in values)] for label, values in labelled]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def _validation_text(validation: dict[str, Any] | None) -> str:
    if validation is None:
        return "not measured"
    error, measure = validation["error"], validation["measure"].replace("_", " ")
    root = f", root {math.sqrt(error):.4g}" * (measure != "log loss")
    return (
        f"{measure} {error:.4g} (standard error {validation['standard_error']:.2g}){root}; "
        f"{validation['folds']} folds, seed {validation['seed']}"
    )
