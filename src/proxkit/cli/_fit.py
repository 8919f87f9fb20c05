"""`proxkit fit`: choose the penalty, fit, and hand over the results."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import proxkit
from proxkit._core.lazy import require
from proxkit.cli._design import Design, build_design
from proxkit.cli._messages import collected_notes, on_terminal
from proxkit.cli._model import Model, dump_model
from proxkit.cli._moments import Rows, gap_on_all_rows
from proxkit.cli._options import NOT_CONVERGED, Fitting, Reading
from proxkit.cli._output import check_outputs, write_files
from proxkit.cli._report import report_object, report_text
from proxkit.cli._search import SQUARED_ERROR, Search, rows_to_fit, search_alpha, seeded_folds
from proxkit.cli._selection import Selection, select
from proxkit.cli._solving import fit_estimator
from proxkit.cli._table import Table


def fit_table(
    path: Path,
    reading: Reading,
    fitting: Fitting,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> int:
    check_outputs([out, plot], [path])
    if plot is not None:
        require("matplotlib", "plot")
    selection = select(Table(path, reading, fitting.named_columns), fitting)
    design = build_design(selection, fitting.model)
    model, search = _fit(selection, design, fitting)
    contents = {} if out is None else {out: dump_model(model)}
    if plot is not None:
        from proxkit.cli._picture import draw_fit  # Needs the plot extra.

        curve = search if fitting.alpha is None else None
        contents[plot] = draw_fit(model, design, curve, plot.suffix[1:].lower())
    write_files(contents)
    print(json.dumps(report_object(model), indent=2) if as_json else report_text(model))
    return 0 if model.fit["certificate"]["converged"] else NOT_CONVERGED


def _fit(selection: Selection, design: Design, fitting: Fitting) -> tuple[Model, Search | None]:
    kind = _kind(design, fitting)
    settings = _settings(design, fitting, kind)
    folds = seeded_folds(design, fitting)
    plain, validated, measure = _estimators(kind)
    rows, alpha, search = rows_to_fit(design, folds, measure), fitting.alpha, None
    if folds:
        search = search_alpha(partial(validated, **settings), design, folds, rows, alpha, measure)
        alpha = search.alpha_
    # A fit of its own, so that the certificate speaks of the model and not of the folds.
    final = plain(alpha=alpha, progress=on_terminal(), **settings)
    converged, gap = _fit_final(final, design, rows)
    record = {
        "proxkit_version": proxkit.__version__,
        "rows": len(design.y),
        "skipped_rows": selection.skipped_rows,
        "left_out": selection.left_out,
        "filled": {
            each.name: int(each.is_missing.sum())
            for each in design.columns
            if each.is_missing.any()
        },
        "weights": None if selection.weights is None else selection.weights.name,
        "standardize": fitting.standardize,
        "alpha": alpha,
        "l1_ratio": settings["l1_ratio"],
        "cross_validation": None if search is None else search.summary(fitting.seed),
        "certificate": {
            "converged": converged,
            "gap": gap if math.isfinite(gap) else None,
            "tol": final.tol,
        },
    }
    # Adding zero turns −0.0 into 0.0.
    variables = design.variables(np.atleast_2d(final.coef_).T + 0.0, fitting.missing == "fill")
    intercepts = np.atleast_1d(final.intercept_)
    exposure = None if selection.exposure is None else selection.exposure.name
    target = selection.target.name
    return Model(kind, target, design.classes, intercepts, variables, record, exposure), search


def _fit_final(final: Any, design: Design, rows: Rows) -> tuple[bool, float]:
    """Return whether the fit converged, and its gap. Both hold for the table's own rows."""
    X = rows.X
    if len(rows.y) < len(design.y):
        with collected_notes():  # If this attempt fails, the next one decides.
            converged = fit_estimator(final, X, rows.y, stage="the fit", **rows.by_row)
        gap = gap_on_all_rows(
            final, rows, design.encoding, design.filled(), design.y, design.weights
        )
        if converged and gap is not None:
            return True, gap
        X = design.encoding.matrix(design.filled())
    converged = fit_estimator(final, X, design.y, stage="the fit", **design.by_row)
    return converged, float(final.dual_gap_)


def _kind(design: Design, fitting: Fitting) -> str:
    if design.classes is not None:
        return "logistic"
    return fitting.model or ("lasso" if fitting.l1_ratio in (None, 1) else "elastic-net")


def _estimators(kind: str) -> tuple[Any, Any, str]:
    """Return the estimator for one alpha, its cross-validated form, and the name of its error."""
    estimators = proxkit.estimators  # Loaded only now, so that a faulty table is refused quickly.
    if kind == "logistic":
        return (
            estimators.SparseLogisticRegression,
            estimators.SparseLogisticRegressionCV,
            "log_loss",
        )
    if kind == "poisson":
        return estimators.PenalizedRegression, estimators.PenalizedRegressionCV, "poisson_deviance"
    return estimators.ElasticNet, estimators.ElasticNetCV, SQUARED_ERROR


def _settings(design: Design, fitting: Fitting, kind: str) -> dict[str, Any]:
    usual_ratio = 0.5 if kind == "elastic-net" else 1.0
    settings: dict[str, Any] = {
        "l1_ratio": usual_ratio if fitting.l1_ratio is None else fitting.l1_ratio,
        "standardize": fitting.standardize,
    }
    encoding = design.encoding
    has_groups = encoding.widths.max() > 1
    if has_groups:
        settings["penalty_weights"] = encoding.group_weights
    if kind == "poisson":
        penalty = proxkit.penalties.GroupL1(1.0, encoding.groups) if has_groups else "l1"
        return settings | {"loss": "poisson", "penalty": penalty}
    return settings | {"groups": encoding.groups if has_groups else None}
