"""Poisson deconvolution: photon counts through a blur, with the exact likelihood."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk

PEAK, BACKGROUND = 100.0, 1.0


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    size, width = (72, 1.1) if small else (160, 1.5)
    truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    taps = np.exp(-(np.arange(-4, 5) ** 2) / (2 * width**2))
    blur = pk.operators.Convolution(np.outer(taps, taps) / taps.sum() ** 2, truth.shape, "reflect")
    counts = np.random.default_rng(0).poisson(PEAK * (blur @ truth) + BACKGROUND)

    f = pk.losses.KullbackLeibler(blur, counts, background=BACKGROUND)
    result = pk.minimize(f, pk.penalties.TV(0.025) + pk.sets.NonNegative(), tol=3e-3)

    images = {"counts": (counts - BACKGROUND) / PEAK, "restored": result.x / PEAK}
    return save_images(folder / "poisson_deconvolution.png", truth, images)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
