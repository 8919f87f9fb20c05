"""Robust PCA: a low-rank picture and the scratches on it, as two slices of one x."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk
from proxkit.operators import Slice
from proxkit.penalties import L1, Composed, Nuclear


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    size, rng = 40 if small else 160, np.random.default_rng(0)
    waves = np.sign(np.sin(np.outer([9, 23, 50], np.linspace(0, 1, size)) + 1))
    truth = 0.4 + 0.06 * (waves.T @ waves) + 0.08 * waves[1] - 0.08 * waves[0, :, None]
    scratched = truth.copy()
    for ends in rng.integers(size, size=(size // 10, 2)):
        scratched[skimage.draw.line(0, ends[0], size - 1, (ends[0] + size // 3) % size)] = 1
        scratched[skimage.draw.line(ends[1], 0, (ends[1] + size // 3) % size, size - 1)] = 1

    low_rank, sparse = Slice((2, size, size), 0), Slice((2, size, size), 1)
    g = Composed(Nuclear(), low_rank) + Composed(L1(size**-0.5), sparse)
    fit = pk.losses.LeastSquares(low_rank + sparse, scratched)
    result = pk.minimize_penalty(g, fit, 0, tol=1e-3)

    images = {"scratched": scratched, "low rank": result.x[0]}
    return save_images(folder / "robust_pca.png", truth, images, {"sparse": np.abs(result.x[1])})


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
