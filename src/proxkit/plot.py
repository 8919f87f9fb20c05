"""Pictures of results. Each function draws on a Matplotlib Axes, or a new one, and returns it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_array, check_choice, check_number
from proxkit._core.lazy import require
from proxkit._core.result import Report
from proxkit.solve._path import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cv_curve", "path", "recovery"]

_HORIZONTAL = {"nit": "iteration", "seconds": "seconds"}
_VERTICAL = {
    "gap": "duality gap",
    "residual": "residual",
    "fun": "objective",
    "size": "nonzeros or rank",
}
_MOST_NAMED_LINES = 10


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return cast("Axes", require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1])
    if require("matplotlib.axes", "plot").Axes not in type(ax).__mro__:
        raise TypeError(f"ax must be one Matplotlib Axes, but is of type {type(ax).__name__}")
    return ax


def convergence(
    results: Report | Iterable[Report] | Mapping[str, Report],
    ax: Axes | None = None,
    *,
    x: Literal["nit", "seconds"] = "nit",
    y: Literal["auto", "gap", "residual", "fun", "size"] = "auto",
    optimum: float | None = None,
) -> Axes:
    """Draw the history of one or several solves, with one point for each check.

    Parameters
    ----------
    results : Result, or a list or dict of them
        The keys of a dict label the lines; otherwise the solvers' names do.
    ax : Axes, optional
    x : {"nit", "seconds"}, default "nit"
    y : {"auto", "gap", "residual", "fun", "size"}, default "auto"
        "auto" is the gap if every result has one, and otherwise the residual.
    optimum : float, optional
        The least objective F*. With it, F − F* is drawn.

    Returns
    -------
    Axes
    """
    labelled = _labelled(results)
    if y == "auto":
        all_have_gaps = all(result.gap is not None for _, result in labelled)
        y = "fun" if optimum is not None else "gap" if all_have_gaps else "residual"
    check_choice(x, "x", *_HORIZONTAL)
    check_choice(y, "y", *_VERTICAL)
    if optimum is not None and y != "fun":
        raise ValueError(f"optimum goes with y='fun', but y is {y!r}")
    offset = 0.0 if optimum is None else check_number(optimum, "optimum")
    curves = [np.array(getattr(result.history, y), float) - offset for _, result in labelled]
    if y == "gap" and all(np.isnan(curve).all() for curve in curves):
        raise ValueError("no result has a duality gap; draw y='residual' instead")
    ax = _axes(ax)
    for (label, result), curve in zip(labelled, curves, strict=True):
        ax.plot(getattr(result.history, x), curve, ".-", markersize=3, label=label)
    values = np.concatenate(curves)
    is_error = y in ("gap", "residual") or optimum is not None
    if y != "size" and (values > 0).any() and (is_error or (values > 0).all()):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_HORIZONTAL[x], ylabel=_VERTICAL[y] + " − optimum" * (optimum is not None))
    ax.legend()
    return ax


def _labelled(results: Any) -> list[tuple[str, Report]]:
    if isinstance(results, Mapping):
        pairs = [(str(label), result) for label, result in results.items()]
    else:
        listed = results if isinstance(results, Iterable) else [results]
        pairs = [(getattr(result, "solver", ""), result) for result in listed]
    if not pairs:
        raise ValueError("results is empty")
    for _, result in pairs:
        if not isinstance(result, Report):
            raise TypeError(f"results must hold results of solves, not {type(result).__name__}")
    return pairs


def path(path: Any, ax: Axes | None = None, *, names: Iterable[str] | None = None) -> Axes:
    """Draw each coefficient that is ever nonzero against λ, which falls to the right.

    Complex coefficients appear by modulus, and factored matrices by their singular values.

    Parameters
    ----------
    path : Path, or a fitted CV estimator of `proxkit.estimators`
        An estimator's `coef_path_` is drawn against alpha, with its names and its choice.
    ax : Axes, optional
    names : sequence of str, optional
        A name for each entry of x. The legend lists the ten largest at the smallest λ, or an
        estimator's first ten to enter.

    Returns
    -------
    Axes
    """
    if isinstance(path, Path):
        levels, (values, meaning) = path.lambdas, _path_values(path)
    elif hasattr(path, "coef_path_"):
        levels, meaning = _chosen_grid(path), "coefficient"
        values = path.coef_path_.reshape(-1, len(levels)).T
        names = _coefficient_names(path) if names is None else names
    else:
        raise TypeError(
            "path must come from pk.path or be a fitted CV estimator, but is of type "
            f"{type(path).__name__}"
        )
    labels = None if names is None else [str(name) for name in names]
    if labels is not None and len(labels) != values.shape[1]:
        raise ValueError(f"names has {len(labels)} entries, but x has {values.shape[1]}")
    order = np.argsort(-levels, kind="stable")
    levels, values = levels[order], values[order]
    active = np.flatnonzero(values.any(axis=0))
    active = active[np.argsort(-np.abs(values[-1, active]), kind="stable")]
    if not isinstance(path, Path):  # Sizes in the features' own units say little.
        active = active[np.argsort((values[:, active] != 0).argmax(axis=0), kind="stable")]
    ax = _axes(ax)
    lines = ax.plot(levels, values[:, active], marker="." if len(levels) == 1 else "")
    if not isinstance(path, Path):
        _mark_choice(ax, path)
    if labels is not None and lines:
        for line, index in zip(lines[:_MOST_NAMED_LINES], active, strict=False):
            line.set_label(labels[index])
        for line in lines[_MOST_NAMED_LINES:]:  # The colours would repeat.
            line.set(color="0.75", linewidth=0.8, zorder=1)
        # The lines fan out from zero on the left, which leaves the corners there free.
        ax.legend(loc="lower left", ncols=2, fontsize="small")
    _set_level_axis(ax, levels, "λ" if isinstance(path, Path) else "alpha")
    ax.set_ylabel(meaning)
    return ax


def _chosen_grid(estimator: Any) -> Array:
    grids = np.asarray(estimator.alphas_)
    return grids if grids.ndim == 1 else grids[list(estimator.l1_ratio).index(estimator.l1_ratio_)]


def _coefficient_names(estimator: Any) -> list[str]:
    """Name each entry of `coef_` by its feature, and by its class or target among several."""
    outputs, features = np.atleast_2d(estimator.coef_).shape
    names = list(getattr(estimator, "coef_names_", [f"x{j}" for j in range(features)]))
    kinds = getattr(estimator, "classes_", range(outputs))
    return names if outputs == 1 else [f"{name} ({kind})" for kind in kinds for name in names]


def _mark_choice(ax: Axes, estimator: Any) -> None:
    note = ", the last of the grid" if getattr(estimator, "alpha_is_last_", False) else ""
    ax.axvline(
        estimator.alpha_, color="0.2", ls="--", label=f"chosen: {estimator.alpha_:.3g}{note}"
    )


def _path_values(path: Path) -> tuple[Array, str]:
    if isinstance(path.x, np.ndarray):
        values = path.x.reshape(len(path), -1)
        return (np.abs(values), "modulus") if np.iscomplexobj(values) else (values, "coefficient")
    rank = max(x.rank for x in path.x)
    return np.array([np.pad(x.s, (0, rank - x.rank)) for x in path.x]), "singular value"


def _set_level_axis(ax: Axes, levels: Array, label: str) -> None:
    positive = levels[levels > 0]
    if positive.size == levels.size:
        ax.set_xscale("log")
    elif positive.size:
        ax.set_xscale("symlog", linthresh=positive.min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(label)


def recovery(x: Any, truth: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw a recovered signal over the truth, or an image beside it, with the relative error.

    Sparse signals appear as stems, and complex ones by modulus. Images share the truth's scale.

    Parameters
    ----------
    x : array_like or Result
        A vector, a grey image, or a colour image of shape (height, width, 3).
    truth : array_like
        Of the same shape.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    found, true = check_array(getattr(x, "x", x), "x"), check_array(truth, "truth")
    if found.shape != true.shape:
        raise ValueError(f"x has shape {found.shape}, but truth has shape {true.shape}")
    if true.ndim == 0 or true.shape[2:] not in ((), (3,)):
        raise ValueError(f"x must be a vector or an image, but has shape {true.shape}")
    error, size = np.linalg.norm(found - true), np.linalg.norm(true)
    if np.iscomplexobj(found) or np.iscomplexobj(true):
        found, true = np.abs(found), np.abs(true)
    if true.shape[1:] == (1,):
        found, true = found[:, 0], true[:, 0]
    ax = _axes(ax)
    (_draw_signals if true.ndim == 1 else _draw_images)(ax, found, true)
    ax.set_title(f"relative error {error / size:.2g}" if size else f"error {error:.2g}")
    return ax


def _draw_signals(ax: Axes, found: Array, true: Array) -> None:
    if 2 * np.count_nonzero(true) > true.size:
        ax.plot(true, color="0.6", linewidth=2.5, label="truth")
        ax.plot(found, linewidth=1, label="recovered")
    else:
        spikes, kept = np.flatnonzero(true), np.flatnonzero(found)
        ax.hlines(0, 0, true.size - 1, color="0.6", linewidth=0.8)
        ax.plot(spikes, true[spikes], "o", color="0.4", fillstyle="none", label="truth")
        (dots,) = ax.plot(kept, found[kept], ".", label="recovered")
        ax.vlines(kept, 0, found[kept], color=dots.get_color(), linewidth=0.6)
    ax.set_xlabel("index")
    # Spikes fill the whole height, so the legend gets a strip of its own.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))
    ax.legend(loc="upper right", ncols=2)


def _draw_images(ax: Axes, found: Array, true: Array) -> None:
    width, low, span = true.shape[1], true.min(), np.ptp(true) or 1.0
    shift = 1.03 * width
    for start, image in ((0.0, true), (shift, found)):
        extent = (start, start + width, len(true), 0.0)
        ax.imshow(np.clip((image - low) / span, 0, 1), cmap="gray", vmin=0, vmax=1, extent=extent)
    ax.set(xlim=(0, shift + width), yticks=[], frame_on=False)
    ax.set_xticks([width / 2, shift + width / 2], ["truth", "recovered"])
    ax.tick_params(length=0)


def cv_curve(estimator: Any, ax: Axes | None = None) -> Axes:
    """Draw the mean held-out error against alpha, ± one standard error, and the chosen alpha.

    The legend says so if that alpha is the last of its grid.

    Parameters
    ----------
    estimator : a fitted CV estimator of `proxkit.estimators`
        With several values of `l1_ratio`, each has a curve.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not hasattr(estimator, "cv_error_"):
        raise ValueError(
            "estimator must be a fitted CV estimator of pk.estimators, "
            f"but this {type(estimator).__name__} has no cv_error_"
        )
    errors, spreads = np.atleast_2d(estimator.cv_error_, estimator.cv_standard_error_)
    grids = np.broadcast_to(estimator.alphas_, errors.shape)
    labels = ["mean ± standard error"]
    if len(errors) > 1:
        labels = [f"l1_ratio {ratio:g}" for ratio in estimator.l1_ratio]
    ax = _axes(ax)
    for grid, error, spread, label in zip(grids, errors, spreads, labels, strict=True):
        (line,) = ax.plot(grid, error, ".-", markersize=3, label=label)
        ax.fill_between(grid, error - spread, error + spread, color=line.get_color(), alpha=0.2)
    _mark_choice(ax, estimator)
    _set_level_axis(ax, grids, "alpha")
    # An estimator that the first release pickled does not name its measure.
    default = "log loss" if hasattr(estimator, "classes_") else "squared error"
    ax.set_ylabel(f"held-out {getattr(estimator, 'cv_measure_', default)}")
    ax.legend()
    return ax
