"""The stored model format. The saved files are never rewritten: users hold ones like them."""

import json
from pathlib import Path

import pytest

from proxkit.cli._messages import Refusal
from proxkit.cli._model import dump_model, load_model

SAVED = Path(__file__).with_name("model_version_1.json")
SAVED_CLASSES = SAVED.with_name("model_version_1_classes.json")
SAVED_2 = SAVED.with_name("model_version_2.json")


def test_version_1_opens_whole():
    model = load_model(SAVED.read_bytes(), SAVED)
    size, _, town, noise = model.variables
    assert (model.kind, model.target, model.classes) == ("lasso", "price", None)
    assert (size.name, size.levels) == ("Größe", None)
    assert size.coefficients[0, 0] == pytest.approx(1.9175416963687644)
    assert town.levels == ["Köln", "São Paulo", "Zürich"]
    assert (town.is_selected, noise.is_selected) == (True, False)
    assert model.fit["alpha"] == 5


@pytest.mark.parametrize("path", [SAVED, SAVED_CLASSES, SAVED_2])
def test_nothing_is_lost_between_reading_and_writing(path):
    data = path.read_bytes()
    assert json.loads(dump_model(load_model(data, path))) == json.loads(data)


def test_a_file_saved_again_by_notepad_opens():
    for encoding in ("utf-8-sig", "utf-16"):
        data = SAVED.read_text("utf-8").encode(encoding)
        assert load_model(data, SAVED).variables[0].name == "Größe"


def column(**changes):
    return {"columns": [{"name": "a", "levels": None, "coefficients": [[1]]} | changes]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": 3, "columns": "new"}, "format version 3.* upgrade proxkit"),
        ({"format": "other"}, "not a model file"),
        ({"format_version": "1"}, "damaged: 'format_version'"),
        ({"format_version": True}, "damaged: 'format_version'"),
        ({"model": "forest"}, "damaged: 'model'"),
        ({"model": "poisson"}, "damaged: 'model'"),
        ({"format_version": 2}, "damaged: the key 'exposure' is missing"),
        ({"model": "logistic"}, "damaged: 'classes'"),
        ({"classes": ["a", "b"]}, "damaged: only a logistic"),
        ({"target": 3}, "damaged: 'target'"),
        ({"intercepts": [1, 2]}, "damaged: 'intercepts'"),
        ({"intercepts": [10**400]}, "damaged"),
        ({"fit": None}, "damaged: 'fit'"),
        ({"columns": []}, "damaged: 'columns'"),
        ({"columns": [3]}, "damaged: 'columns'"),
        ({"columns": [{"name": "a"}]}, "damaged: the key 'levels' is missing"),
        ({"columns": 2 * column()["columns"]}, "distinct names"),
        (column(coefficients=[[float("nan")]]), "'coefficients' of 'a'"),
        (column(coefficients=[["1"]]), "'coefficients' of 'a'"),
        (column(coefficients=[1]), "'coefficients' of 'a'"),
        (column(levels=["x", "y"]), "'coefficients' of 'a'"),
        (column(levels=["x", "x"]), "distinct 'levels'"),
    ],
)
def test_newer_and_damaged_files_are_refused(changes, words):
    data = json.dumps(json.loads(SAVED.read_bytes()) | changes).encode()
    with pytest.raises(Refusal, match=words):
        load_model(data, SAVED)


@pytest.mark.parametrize(
    ("position", "changes", "words"),
    [
        (None, {"model": "lasso"}, "only a poisson"),
        (None, {"exposure": 1}, "'exposure' is not a name"),
        (0, {"time": {"origin": "1/2/2024", "order": None}}, "the 'time' of 'start'"),
        (0, {"time": {"origin": "2024-01-02", "order": "ydm"}}, "the 'time' of 'start'"),
        (1, {"unit": 5}, "the 'unit' of 'discount'"),
        (1, {"fill": [1]}, "the 'fill' of 'discount'"),
        (2, {"fill": 1}, "the 'fill' of 'town'"),
        (2, {"unit": "$"}, "'town' is text"),
    ],
)
def test_damage_to_the_fields_of_version_2(position, changes, words):
    document = json.loads(SAVED_2.read_bytes())
    (document if position is None else document["columns"][position]).update(changes)
    with pytest.raises(Refusal, match=words):
        load_model(json.dumps(document).encode(), SAVED_2)


@pytest.mark.parametrize("data", [b"", b'{"format": "prox', b"[]", b"\xff\x00\x01", b"a,b\n1,2\n"])
def test_other_files_are_refused(data):
    with pytest.raises(Refusal, match="not a model file"):
        load_model(data, SAVED)
