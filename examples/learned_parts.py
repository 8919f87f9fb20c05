"""The parts that NMF and sparse PCA find in digits, and the atoms learned from image patches."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage.data import camera
from sklearn.datasets import load_digits
from sklearn.feature_extraction.image import extract_patches_2d

from proxkit.estimators import NMF, DictionaryLearning, SparsePCA


def mosaic(components: np.ndarray, side: int) -> np.ndarray:
    """Lay side² components of 8 × 8 pixels on a grid, each at its own contrast."""
    tiles = components / np.abs(components).max(axis=1, keepdims=True).clip(1e-12)
    framed = np.full((side, side, 9, 9), np.nan)
    framed[..., :8, :8] = tiles.reshape(side, side, 8, 8)
    return framed.transpose(0, 2, 1, 3).reshape(9 * side, 9 * side)[:-1, :-1]


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each model's relative reconstruction error."""
    digits = load_digits().data / 16
    count, side = (1000, 6) if small else (20_000, 10)
    patches = extract_patches_2d(camera() / 255, (8, 8), max_patches=count, random_state=0)
    patches = patches.reshape(count, 64)
    patches -= patches.mean(axis=1, keepdims=True)

    panels = {
        "NMF of digits": (NMF(16, random_state=0), digits, 4),
        "Sparse PCA of digits": (SparsePCA(16, alpha=1.0), digits, 4),
        "Atoms of image patches": (
            DictionaryLearning(side**2, alpha=0.1, random_state=0),
            patches,
            side,
        ),
    }
    figure, errors = Figure(figsize=(10.5, 3.8), layout="constrained"), {}
    for axes, (title, (model, X, grid)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        rebuilt = model.inverse_transform(model.fit_transform(X))
        errors[title] = float(np.linalg.norm(rebuilt - X) / np.linalg.norm(X))
        picture = mosaic(model.components_, grid)
        axes.imshow(picture, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.3")
    figure.savefig(folder / "learned_parts.png")
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
