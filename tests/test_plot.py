import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk

B = np.array([3.0, 0.1, -5.0])
LOSS = pk.losses.LeastSquares(np.eye(3), B)


@pytest.fixture
def ax():
    """An Axes that is rendered after the test, since Matplotlib warns only then."""
    figure = Figure(figsize=(3, 2))
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture
def results(rng):
    f = pk.losses.LeastSquares(rng.standard_normal((20, 10)), rng.standard_normal(20))
    return [pk.minimize(f, pk.penalties.L1(), solver=name) for name in ("ista", "fista")]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_each_gap(results, ax):
    assert pk.plot.convergence(results, ax) is ax
    assert (legend(ax), ax.get_yscale()) == (["ista", "fista"], "log")
    for line, result in zip(ax.lines, results, strict=True):
        assert_array_equal(line.get_data(), [result.history.nit, result.history.gap])


def test_convergence_against_time_and_an_optimum(results, ax):
    history = results[0].history
    pk.plot.convergence({"mine": results[0]}, ax, x="seconds", optimum=2.0)
    assert legend(ax) == ["mine"]
    assert_allclose(ax.lines[0].get_data(), [history.seconds, np.array(history.fun) - 2])


def test_convergence_without_a_gap_or_a_positive_objective(ax):
    f = pk.losses.Smooth(lambda x: x @ x - 9, lambda x: 2 * x)
    result = pk.minimize(f, x0=B)
    assert pk.plot.convergence(result, ax, y="fun").get_yscale() == "linear"
    assert pk.plot.convergence(result, ax).get_ylabel() == "residual"
    with pytest.raises(ValueError, match="no result has a duality gap"):
        pk.plot.convergence(result, ax, y="gap")


def test_path_draws_the_soft_threshold_largest_first(ax):
    path = pk.path(LOSS, pk.penalties.L1(), [1, 4, 2], tol=1e-12)
    assert pk.plot.path(path, ax, names="abc") is ax
    assert (legend(ax), ax.get_xscale(), ax.xaxis_inverted()) == (["c", "a"], "log", True)
    assert_array_equal(ax.lines[0].get_xdata(), [4, 2, 1])
    assert_allclose([line.get_ydata() for line in ax.lines], [[-1, -3, -4], [0, 1, 2]], atol=1e-5)


@pytest.mark.parametrize(("levels", "lines"), [([1, 0], 3), ([0], 3), ([9, 8], 0)])
def test_path_with_a_zero_level_or_nothing_active(levels, lines, ax):
    pk.plot.path(pk.path(LOSS, pk.penalties.L1(), levels), ax, names="abc")
    assert len(ax.lines) == lines
    assert ax.get_xlim()[1] <= min(levels) or not lines


def test_path_of_factored_matrices_draws_singular_values(ax):
    rows, cols = np.indices((3, 3)).reshape(2, -1)
    f = pk.losses.ObservedEntries(rows, cols, np.diag(B).ravel(), (3, 3))
    pk.plot.path(pk.path(f, pk.penalties.Nuclear(), [4, 1], tol=1e-10), ax)
    assert_allclose([line.get_ydata() for line in ax.lines], [[1, 4], [0, 2]], atol=1e-4)


def test_recovery_of_spikes(ax):
    assert pk.plot.recovery([0, 3, 0, 0, 1j, 0], [0, 3, 4, 0, 1j, 0], ax) is ax
    assert legend(ax) == ["truth", "recovered"]
    assert_array_equal(ax.lines[0].get_data(), [[1, 2, 4], [3, 4, 1]])
    pk.plot.recovery([0, 3, 0, 0, 0], [0, 3, 4, 0, 0], ax)
    assert_array_equal(ax.lines[3].get_data(), [[1], [3]])
    assert ax.get_title() == "relative error 0.8"


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3)])
def test_recovery_puts_images_on_one_scale(shape, ax):
    truth = np.linspace(0, 200, np.prod(shape)).reshape(shape)
    pk.plot.recovery(truth / 2, truth, ax)
    assert_allclose([image.get_array() for image in ax.images], [truth / 200, truth / 400])


def test_a_new_axes_is_made_when_none_is_given():
    plt.switch_backend("agg")
    ax = pk.plot.recovery(pk.minimize(LOSS), B)
    assert_allclose(ax.lines[1].get_ydata(), B, atol=1e-4)
    plt.close(ax.figure)


def test_cv_curve_has_a_line_for_each_ratio(rng, ax):
    X = rng.standard_normal((30, 4))
    model = pk.estimators.ElasticNetCV(l1_ratio=[0.5, 1], alphas=[1, 0.1, 0.01], cv=3)
    assert pk.plot.cv_curve(model.fit(X, X[:, 0]), ax) is ax
    assert legend(ax)[:2] == ["l1_ratio 0.5", "l1_ratio 1"]
    assert_allclose(ax.lines[1].get_data(), [[1, 0.1, 0.01], model.mse_path_[1].mean(axis=1)])
    assert ax.lines[2].get_xdata()[0] == model.alpha_


def test_cv_curve_of_a_classifier(rng, ax):
    X = rng.standard_normal((30, 4))
    model = pk.estimators.SparseLogisticRegressionCV(alphas=[0.2, 0.05], cv=3).fit(X, X[:, 0] > 0)
    assert pk.plot.cv_curve(model, ax).get_ylabel() == "held-out log loss"
    assert_allclose(ax.lines[0].get_ydata(), model.log_loss_path_.mean(axis=1))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: pk.plot.convergence([]), "results is empty"),
        (lambda: pk.plot.convergence(B), "results must hold results of solves"),
        (lambda: pk.plot.convergence(pk.minimize(LOSS), y="loss"), "y must be 'gap', 'residual'"),
        (lambda: pk.plot.convergence(pk.minimize(LOSS), y="gap", optimum=0), "optimum goes with"),
        (lambda: pk.plot.path(B), "path must come from pk.path"),
        (lambda: pk.plot.path(pk.path(LOSS, pk.penalties.L1(), [1]), names="ab"), "names has 2"),
        (lambda: pk.plot.recovery(B, B[:2]), r"truth has shape \(2,\)"),
        (lambda: pk.plot.recovery(np.ones((2, 2, 2)), np.ones((2, 2, 2))), "a vector or an image"),
        (lambda: pk.plot.recovery(B, B, Figure()), "ax must be one Matplotlib Axes"),
        (lambda: pk.plot.cv_curve(pk.estimators.LassoCV()), "must be a fitted CV estimator"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        pk.plot.recovery(B, B)
