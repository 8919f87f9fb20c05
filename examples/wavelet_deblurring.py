"""Deblurring with a sparse wavelet prior: minimise ½‖B·Wᴴc − b‖² + λ‖c‖₁ over coefficients c."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    truth = skimage.transform.resize(skimage.data.camera(), (32, 32) if small else (256, 256))
    taps = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 4.0**2))
    blur = pk.operators.Convolution(np.outer(taps, taps) / taps.sum() ** 2, truth.shape, "reflect")
    blurred = blur @ truth + 1e-3 * np.random.default_rng(0).standard_normal(truth.shape)

    W = pk.operators.Wavelet(truth.shape, "haar", level=3)
    f = pk.losses.LeastSquares(blur @ W.H, blurred)
    result = pk.minimize(f, pk.penalties.L1(1e-4), W @ blurred, solver="fista", tol=1e-2)

    images = {"blurred": blurred, "restored": W.H @ result.x}
    return save_images(folder / "wavelet_deblurring.png", truth, images)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
