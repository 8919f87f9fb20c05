"""Multi-coil MRI: a complex image from a quarter of the lines of k-space, seen by six coils."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk
from proxkit.operators import Diagonal, Fourier, Mask


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return the PSNR of each image's magnitude."""
    size, rng = 40 if small else 128, np.random.default_rng(0)
    magnitude = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    place = np.linspace(-1, 1, size) + 1j * np.linspace(-1, 1, size)[:, None]
    truth = magnitude * np.exp(0.8j * place.real)
    # Each coil is a wire beside the image, whose field falls with the distance.
    maps = 1 / (place - 1.6 * np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None])
    maps /= np.linalg.norm(maps, axis=0)
    lines = np.abs(np.fft.fftfreq(size, 1 / size)) <= size // 32
    lines[::5] = True
    sampled = np.broadcast_to(lines[:, None], maps.shape)

    A = Mask(sampled) @ Fourier(maps.shape, axes=(1, 2)) @ Diagonal(maps, shape=truth.shape)
    b = A @ truth + 0.005 * rng.standard_normal((A.shape[0], 2)) @ [1, 1j]
    result = pk.minimize(pk.losses.LeastSquares(A, b), pk.penalties.TV(2e-3), tol=1e-2)

    images = {"zero-filled": np.abs(A.H @ b), "recovered": np.abs(result.x)}
    extra = {"sampled lines": np.fft.fftshift(sampled[0])}
    return save_images(folder / "multi_coil_mri.png", magnitude, images, extra)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
