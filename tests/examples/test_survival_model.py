import runpy
from pathlib import Path

from matplotlib.image import imread

EXAMPLE = Path(__file__).parents[2] / "examples" / "survival_model.py"


def test_the_model_finds_the_predictors_of_the_mayo_risk_score(tmp_path):
    found = runpy.run_path(str(EXAMPLE))["main"](tmp_path, small=True)
    assert min(found[name] for name in ("age", "bili", "protime", "edema")) > 0 > found["albumin"]
    assert imread(tmp_path / "survival_model.png")[..., 0].std() > 0.05
