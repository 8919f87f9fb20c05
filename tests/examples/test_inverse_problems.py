"""Each example runs small, saves its figure, and shows what it says it shows."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name):
        monkeypatch.syspath_prepend(EXAMPLES)
        figures = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](tmp_path, small=True)
        assert np.atleast_3d(imread(tmp_path / f"{name}.png"))[..., 0].std() > 0.05
        return figures

    return run_example


def test_every_solver_beats_ista(run):
    steps = run("compare_solvers")
    assert 2 * max(steps["FISTA"], steps["TwIST"], steps["SpaRSA"]) < steps["ISTA"]


def test_continuation_saves_steps_and_debiasing_lowers_the_error(run):
    figures = run("continuation")
    assert figures["continuation"] < figures["cold start"]
    assert figures["debiased"] < figures["ℓ1"] / 10


def test_recovery_sets_in_where_theory_says(run):
    figures = run("phase_transition")
    assert figures["above"] > 0.9
    assert figures["below"] < 0.1
    assert 1 < figures["4 × 7"] < 7**0.5 < figures["17 × 20"] < 20**0.5


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("wavelet_deblurring", "blurred", "restored"),
        ("tv_denoising", "noisy", "denoised"),
        ("undersampled_fourier", "zero-filled", "recovered"),
        ("sparse_view_ct", "back-projected", "total variation"),
        ("multi_coil_mri", "zero-filled", "recovered"),
        ("poisson_deconvolution", "counts", "restored"),
        ("robust_pca", "scratched", "low rank"),
    ],
)
def test_images_gain_three_decibels(name, before, after, run):
    psnr = run(name)
    assert psnr[after] > psnr[before] + 3
