"""The picture of `proxkit fit --plot`."""

import io
import warnings

import numpy as np
from matplotlib.figure import Figure

from proxkit.cli._design import Design
from proxkit.cli._messages import printable
from proxkit.cli._model import Model
from proxkit.cli._search import Search
from proxkit.plot import cv_curve

_MOST_BARS, _LONGEST_LABEL = 20, 30


def draw_fit(model: Model, design: Design, search: Search | None, file_format: str) -> bytes:
    """Draw the largest effects, beside the error curve if there was a `search` for alpha."""
    panels = 1 if search is None else 2
    figure = Figure(figsize=(5.5 * panels, 4.2), layout="constrained")
    if search is not None:
        cv_curve(search, figure.add_subplot(1, panels, 1))
    effects = _effects(model, design)
    names = sorted(effects, key=effects.__getitem__)[-_MOST_BARS:]
    ax = figure.add_subplot(1, panels, panels)
    ax.barh(range(len(names)), [effects[name] for name in names])
    labels = [printable(name)[:_LONGEST_LABEL] for name in names]
    ax.set_yticks(range(len(names)), labels, parse_math=False)
    ax.set_xlabel("standard deviation of the column's term")
    ax.set_title(f"{len(effects)} of {len(model.variables)} columns chosen")
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=file_format, dpi=120)
    return buffer.getvalue()


def _effects(model: Model, design: Design) -> dict[str, float]:
    """Return how much each chosen column moves the scores, which is comparable across units."""
    effects = {}
    for variable, values in zip(model.variables, design.filled(), strict=True):
        if not variable.is_selected:
            continue
        if variable.levels is None:
            terms = values[:, None] * variable.coefficients
        else:
            terms = variable.level_effects[values]
        effects[variable.name] = float(np.linalg.norm(terms.std(axis=0)))
    return effects
