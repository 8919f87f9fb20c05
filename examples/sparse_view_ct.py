"""Sparse-view CT: a phantom from 24 noisy projections, with total variation and non-negativity."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    size, views = (40, 12) if small else (160, 24)
    truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    angles = np.linspace(0, 180, views, endpoint=False)
    A = pk.operators.Radon(truth.shape, angles)
    sinogram = A @ truth + size / 1000 * np.random.default_rng(0).standard_normal(A.output_shape)

    g = pk.penalties.TV(size / 500) + pk.sets.NonNegative()
    result = pk.minimize(pk.losses.LeastSquares(A, sinogram), g, tol=1e-3)

    filtered = skimage.transform.iradon(sinogram, angles, size, circle=False)
    images = {"back-projected": filtered, "total variation": result.x}
    return save_images(folder / "sparse_view_ct.png", truth, images)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
