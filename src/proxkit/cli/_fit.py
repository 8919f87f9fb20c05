"""`proxkit fit`: choose the penalty, fit, and hand over the results."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import proxkit
from proxkit._core.lazy import require
from proxkit.cli._design import Design, build_design
from proxkit.cli._messages import Refusal, note, on_terminal, quoted
from proxkit.cli._model import Model, Variable, dump_model
from proxkit.cli._options import NOT_CONVERGED, Fitting, Reading
from proxkit.cli._output import check_outputs, write_files
from proxkit.cli._report import report_object, report_text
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
    wanted = [fitting.target, *fitting.drop, *fitting.text]
    design = build_design(Table(path, reading, wanted), fitting)
    model, search = _fit(design, fitting)
    contents = {} if out is None else {out: dump_model(model)}
    if plot is not None:
        from proxkit.cli._picture import draw_fit

        curve = search if fitting.alpha is None else None
        contents[plot] = draw_fit(model, design, curve, plot.suffix[1:].lower())
    write_files(contents)
    print(json.dumps(report_object(model), indent=2) if as_json else report_text(model))
    return 0 if model.fit["certificate"]["converged"] else NOT_CONVERGED


def _fit(design: Design, fitting: Fitting) -> tuple[Model, Any]:
    """Return the model, and the cross-validated estimator if there is one."""
    kind = _kind(design, fitting)
    settings = _settings(design, fitting, kind)
    folds = _folds(design, fitting)
    estimators = proxkit.estimators  # Loaded only now, so that a faulty table is refused quickly.
    plain, validated = (
        (estimators.SparseLogisticRegression, estimators.SparseLogisticRegressionCV)
        if kind == "logistic"
        else (estimators.ElasticNet, estimators.ElasticNetCV)
    )
    alpha, search = fitting.alpha, None
    if folds:
        search = validated(cv=folds, alphas=None if alpha is None else [alpha], **settings)
        fit_estimator(search, design.X, design.y, stage="the cross-validation")
        alpha = search.alpha_
    assert alpha is not None
    # A fit of its own, so that the certificate speaks of the model and not of the folds.
    final = plain(alpha, **settings)
    converged = fit_estimator(final, design.X, design.y, stage="the fit")
    gap = float(final.dual_gap_)
    record = {
        "proxkit_version": proxkit.__version__,
        "rows": len(design.y),
        "skipped_rows": design.skipped_rows,
        "left_out": design.left_out,
        "standardize": fitting.standardize,
        "alpha": alpha,
        "l1_ratio": settings["l1_ratio"],
        "cross_validation": None if search is None else _validation(search, kind, fitting.seed),
        "certificate": {
            "converged": converged,
            "gap": gap if math.isfinite(gap) else None,
            "tol": final.tol,
        },
    }
    # Adding zero turns −0.0 into 0.0.
    blocks = np.split(np.atleast_2d(final.coef_).T + 0.0, np.cumsum(design.widths)[:-1])
    variables = [
        Variable(name, levels, block)
        for (name, levels), block in zip(design.levels.items(), blocks, strict=True)
    ]
    intercepts = np.atleast_1d(final.intercept_)
    return Model(kind, design.target, design.classes, intercepts, variables, record), search


def _kind(design: Design, fitting: Fitting) -> str:
    if design.classes is not None:
        return "logistic"
    return fitting.model or ("lasso" if fitting.l1_ratio in (None, 1) else "elastic-net")


def _settings(design: Design, fitting: Fitting, kind: str) -> dict[str, Any]:
    usual_ratio = 0.5 if kind == "elastic-net" else 1.0
    settings: dict[str, Any] = {
        "l1_ratio": usual_ratio if fitting.l1_ratio is None else fitting.l1_ratio,
        "standardize": fitting.standardize,
        "progress": on_terminal(),
    }
    if (widths := design.widths).max() > 1:
        # With these weights, a standardised lasso treats two levels as it treats a 0/1 column.
        settings["groups"] = np.repeat(np.arange(len(widths)), widths)
        settings["penalty_weights"] = np.sqrt(widths)
    return settings


def _folds(design: Design, fitting: Fitting) -> list[Any]:
    """Return seeded folds, or none if a class is too rare for them and alpha is given."""
    from sklearn.model_selection import KFold, StratifiedKFold

    splitter, most = KFold, len(design.y)
    if design.classes is not None:
        counts = np.bincount(design.y)
        splitter, most = StratifiedKFold, int(counts.max())
        if counts.min() < 2:
            cause = (
                f"only one row has {quoted(design.classes[counts.argmin()])} as its "
                f"{quoted(design.target)}, which is too few to cross-validate"
            )
            if fitting.alpha is None:
                raise Refusal(f"{cause}; correct or remove that row, or pass --alpha")
            note(cause)
            return []
    if most < fitting.folds:
        note(f"there are only enough rows for {most} folds")
    folds = splitter(min(fitting.folds, most), shuffle=True, random_state=fitting.seed)
    with warnings.catch_warnings():
        # A class of two rows is absent from some held-out folds, but from no training part.
        warnings.filterwarnings("ignore", "The least populated class")
        return list(folds.split(design.y, design.y))


def _validation(search: Any, kind: str, seed: int) -> dict[str, Any]:
    chosen = int(np.argmax(search.alphas_ == search.alpha_))
    error, spread = float(search.cv_error_[chosen]), float(search.cv_standard_error_[chosen])
    if not math.isfinite(error + spread):
        raise Refusal("the cross-validated error overflows; rescale the largest numbers")
    return {
        "measure": "log_loss" if kind == "logistic" else "mean_squared_error",
        "error": error,
        "standard_error": spread,
        "folds": len(search.cv),
        "seed": seed,
    }
