import runpy
from pathlib import Path

from matplotlib.image import imread

EXAMPLE = Path(__file__).parents[2] / "examples" / "learned_parts.py"


def test_the_learned_parts_rebuild_their_data(tmp_path):
    errors = runpy.run_path(str(EXAMPLE))["main"](tmp_path, small=True)
    assert len(errors) == 3
    assert max(errors.values()) < 0.5
    assert imread(tmp_path / "learned_parts.png")[..., 0].std() > 0.05
