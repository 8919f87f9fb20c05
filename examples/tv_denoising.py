"""Total-variation denoising: minimise ½‖x − b‖² + λ·TV(x)."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    truth = skimage.transform.resize(skimage.data.camera(), (32, 32) if small else (256, 256))
    noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)

    f = pk.losses.LeastSquares(pk.operators.Identity(noisy.shape), noisy)
    result = pk.minimize(f, pk.penalties.TV(0.08), tol=1e-4)

    return save_images(folder / "tv_denoising.png", truth, {"noisy": noisy, "denoised": result.x})


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
