"""Predict held-out ratings with `SoftImpute`, on generated ratings of one to five stars."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.metrics import root_mean_squared_error

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return the errors on ratings that the fit never saw."""
    rng = np.random.default_rng(0)
    shape = (200, 120) if small else (3000, 800)
    users, films = np.divmod(rng.choice(np.prod(shape), 60 * shape[0], replace=False), shape[1])
    tastes, traits = (rng.standard_normal((size, 5)) for size in shape)
    liking = 0.4 * np.sum(tastes[users, 1:] * traits[films, 1:], axis=1)
    liking += 0.4 * (tastes[users, 0] + traits[films, 0] + rng.standard_normal(len(users)))
    stars = np.clip(np.round(3.3 + liking), 1, 5)
    test = rng.random(len(stars)) < 0.2

    ratings = scipy.sparse.coo_array((stars[~test], (users[~test], films[~test])), shape)
    model = pk.estimators.SoftImpute().fit(ratings)
    guesses = {
        "SoftImpute": model.predict(users[test], films[test]).clip(1, 5),
        "user means": (ratings.sum(axis=1) / np.bincount(ratings.row))[users[test]],
        "film means": (ratings.sum(axis=0) / np.bincount(ratings.col))[films[test]],
    }
    errors = {name: root_mean_squared_error(stars[test], guess) for name, guess in guesses.items()}

    figure = Figure(figsize=(8, 3), layout="constrained")
    search, bars = figure.subplots(1, 2)
    search.plot(model.alphas_, model.validation_errors_, "o-")
    search.axvline(model.alpha_, color="gray", linestyle=":")
    search.set(xlabel="alpha", ylabel="validation error", title=f"chosen rank: {model.rank_}")
    bars.bar_label(bars.bar(list(errors), list(errors.values())), fmt="%.2f")
    bars.set(ylabel="test error (stars)", ylim=(0, 1.15 * max(errors.values())))
    figure.savefig(folder / "rating_prediction.png")
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
