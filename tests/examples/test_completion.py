from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _find_examples(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")


def test_the_completed_image_is_close(tmp_path):
    assert import_module("image_completion").main(tmp_path, small=True)["completed"] > 24
    assert (tmp_path / "image_completion.png").exists()


def test_predicted_ratings_beat_means(tmp_path):
    errors = import_module("rating_prediction").main(tmp_path, small=True)
    assert errors["SoftImpute"] < 0.8 * min(errors["user means"], errors["film means"])
    assert (tmp_path / "rating_prediction.png").exists()
