"""A fitted linear model, and its JSON file. docs/command-files.md gives the format."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._dates import ORDERS, date_text, day_number
from proxkit.cli._messages import Refusal, quoted

FORMAT, FORMAT_VERSION = "proxkit-model", 2

_KINDS = {
    1: ("lasso", "elastic-net", "logistic"),
    2: ("lasso", "elastic-net", "logistic", "poisson"),
}
_ADDED_IN_VERSION_2 = ("unit", "time", "fill")


@dataclass(frozen=True)
class Time:
    """A date's number is the days since `origin`, itself in days since 1970.

    `order` is how the table of the fit wrote 01/02/2024, if it had such dates.
    """

    origin: float
    order: str | None


@dataclass(frozen=True, eq=False)
class Variable:
    """A column's part in the model.

    `coefficients` has a column for each score, and one row, or for text a row for each level.
    `unit` is the currency or percent sign of its numbers. `fill` stands in for a missing value:
    a number, or for text one more row of coefficients.
    """

    name: str
    levels: list[str] | None
    coefficients: Array
    unit: str | None = None
    time: Time | None = None
    fill: float | Array | None = None

    @property
    def is_selected(self) -> bool:
        has_fill_effect = isinstance(self.fill, np.ndarray) and self.fill.any()
        return bool(self.coefficients.any() or has_fill_effect)

    @property
    def level_effects(self) -> Array:
        """A text column's coefficients, and in a last row those of a missing value, or NaN."""
        gap = np.full(self.coefficients.shape[1], np.nan) if self.fill is None else self.fill
        return np.vstack([self.coefficients, gap])


@dataclass(frozen=True, eq=False)
class Model:
    """Scores that are linear in the table's own units: one, or one for each of many classes.

    `fit` records how the model came about; predictions do not depend on it.
    """

    kind: str
    target: str
    classes: list[str] | None
    intercepts: Array
    variables: list[Variable]
    fit: dict[str, Any]
    exposure: str | None = None


def dump_model(model: Model) -> bytes:
    """Write the lowest version that holds the model, which the most releases can read."""
    columns = list(map(_column_object, model.variables))
    document = {
        "format": FORMAT,
        "format_version": 2,
        "model": model.kind,
        "target": model.target,
        "classes": model.classes,
        "exposure": model.exposure,
        "intercepts": model.intercepts.tolist(),
        "columns": columns,
        "fit": model.fit,
    }
    has_added = any(column[key] is not None for column in columns for key in _ADDED_IN_VERSION_2)
    if model.kind in _KINDS[1] and not has_added:
        document["format_version"] = 1
        del document["exposure"]
        for column in columns:
            for key in _ADDED_IN_VERSION_2:
                del column[key]
    return (json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def _column_object(variable: Variable) -> dict[str, Any]:
    time, fill = variable.time, variable.fill
    return {
        "name": variable.name,
        "levels": variable.levels,
        "coefficients": variable.coefficients.tolist(),
        "unit": variable.unit,
        "time": None if time is None else {"origin": date_text(time.origin), "order": time.order},
        "fill": fill.tolist() if isinstance(fill, np.ndarray) else fill,
    }


def load_model(data: bytes, path: Path) -> Model:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise Refusal(
            f"{path} is damaged or is not a model file: it is not valid JSON ({error})"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise Refusal(f"{path} is not a model file; proxkit fit --out writes one")
    version = document.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise Refusal(
            f"{path} has format version {version}, but this proxkit reads only up to version "
            f"{FORMAT_VERSION}; upgrade proxkit"
        )
    try:
        _require(type(version) is int and version >= 1, "'format_version' is not a version")
        return _model(document, document["format_version"])
    except KeyError as error:
        raise Refusal(f"{path} is damaged: the key {error} is missing") from None
    except (ValueError, OverflowError) as error:
        raise Refusal(f"{path} is damaged: {error}") from None


def _model(document: dict[str, Any], version: int) -> Model:
    kind, target, classes = document["model"], document["target"], document["classes"]
    _require(kind in _KINDS[version], f"'model' is not one of {', '.join(_KINDS[version])}")
    _require(isinstance(target, str), "'target' is not a name")
    if kind == "logistic":
        _require(_are_names(classes) and len(classes) > 1, "'classes' is not a list of classes")
    else:
        _require(classes is None, "only a logistic model has 'classes'")
    scores = len(classes) if classes and len(classes) > 2 else 1
    intercepts, columns = document["intercepts"], document["columns"]
    _require(_are_numbers(intercepts, scores), "'intercepts' is not one number for each score")
    _require(
        isinstance(columns, list) and all(isinstance(column, dict) for column in columns),
        "'columns' is not a list of objects",
    )
    _require(_are_names([column["name"] for column in columns]), "'columns' lacks distinct names")
    _require(isinstance(document["fit"], dict), "'fit' is not an object")
    exposure = None
    if version == 1:
        columns = [column | dict.fromkeys(_ADDED_IN_VERSION_2) for column in columns]
    elif (exposure := document["exposure"]) is not None:
        _require(isinstance(exposure, str), "'exposure' is not a name")
        _require(kind == "poisson", "only a poisson model has an 'exposure'")
    variables = [_variable(column, scores) for column in columns]
    intercepts = np.array(intercepts, float)
    return Model(kind, target, classes, intercepts, variables, document["fit"], exposure)


def _variable(column: dict[str, Any], scores: int) -> Variable:
    name, levels, rows = column["name"], column["levels"], column["coefficients"]
    _require(levels is None or _are_names(levels), f"{quoted(name)} lacks distinct 'levels'")
    _require(
        isinstance(rows, list)
        and len(rows) == (1 if levels is None else len(levels))
        and all(_are_numbers(row, scores) for row in rows),
        f"the 'coefficients' of {quoted(name)} are not finite numbers in the right shape",
    )
    unit, time, fill = column["unit"], column["time"], column["fill"]
    if levels is None:
        _require(unit is None or _are_names([unit]), f"the 'unit' of {quoted(name)} is not a sign")
        is_fill = _are_numbers([fill], 1)
    else:
        _require(unit is None and time is None, f"{quoted(name)} is text, so has no unit or time")
        is_fill = _are_numbers(fill, scores)
    _require(fill is None or is_fill, f"the 'fill' of {quoted(name)} does not fit the column")
    if fill is not None:
        fill = float(fill) if levels is None else np.array(fill, float)
    return Variable(name, levels, np.array(rows, float), unit, _time(time, name), fill)


def _time(found: Any, name: str) -> Time | None:
    if found is None:
        return None
    fault = f"the 'time' of {quoted(name)} is not an origin such as 2024-01-31 and an order"
    _require(isinstance(found, dict) and isinstance(found["origin"], str), fault)
    origin = day_number(found["origin"], ORDERS[0])
    _require(math.isfinite(origin) and date_text(origin) == found["origin"], fault)
    _require(found["order"] in (None, *ORDERS), fault)
    return Time(origin, found["order"])


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _are_names(items: Any) -> bool:
    are_texts = isinstance(items, list) and all(isinstance(item, str) for item in items)
    return are_texts and 0 < len(items) == len(set(items))


def _are_numbers(items: Any, count: int) -> bool:
    return (
        isinstance(items, list)
        and len(items) == count
        and all(type(item) in (int, float) and math.isfinite(item) for item in items)
    )
