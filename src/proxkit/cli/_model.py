"""A fitted linear model, and the JSON file that holds it. docs/command.md gives the format."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._messages import Refusal, quoted

FORMAT, FORMAT_VERSION = "proxkit-model", 1

_KINDS = ("lasso", "elastic-net", "logistic")


@dataclass(frozen=True, eq=False)
class Variable:
    """A column's part in the model.

    `coefficients` has a column for each score, and one row, or for text a row for each level.
    """

    name: str
    levels: list[str] | None
    coefficients: Array

    @property
    def is_selected(self) -> bool:
        return bool(self.coefficients.any())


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


def dump_model(model: Model) -> bytes:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": model.kind,
        "target": model.target,
        "classes": model.classes,
        "intercepts": model.intercepts.tolist(),
        "columns": [
            {"name": each.name, "levels": each.levels, "coefficients": each.coefficients.tolist()}
            for each in model.variables
        ],
        "fit": model.fit,
    }
    return (json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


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
        return _version_1(document)
    except KeyError as error:
        raise Refusal(f"{path} is damaged: the key {error} is missing") from None
    except (ValueError, OverflowError) as error:
        raise Refusal(f"{path} is damaged: {error}") from None


def _version_1(document: dict[str, Any]) -> Model:
    kind, target, classes = document["model"], document["target"], document["classes"]
    _require(kind in _KINDS, f"'model' is not one of {', '.join(_KINDS)}")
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
    variables = [_variable(column, scores) for column in columns]
    return Model(kind, target, classes, np.array(intercepts, float), variables, document["fit"])


def _variable(column: dict[str, Any], scores: int) -> Variable:
    name, levels, rows = column["name"], column["levels"], column["coefficients"]
    _require(levels is None or _are_names(levels), f"{quoted(name)} lacks distinct 'levels'")
    _require(
        isinstance(rows, list)
        and len(rows) == (1 if levels is None else len(levels))
        and all(_are_numbers(row, scores) for row in rows),
        f"the 'coefficients' of {quoted(name)} are not finite numbers in the right shape",
    )
    return Variable(name, levels, np.array(rows, float))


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
