"""A real image from a fifth of its Fourier coefficients, with total variation and a box."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    size = 32 if small else 200
    truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size), order=0)
    rng = np.random.default_rng(0)
    # Low frequencies hold most of the energy, so they are drawn more often.
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(size), np.fft.fftfreq(size)))
    rank = radius**2 * rng.random(truth.shape)
    sampled = rank <= np.quantile(rank, 0.2)
    A = pk.operators.Mask(sampled) @ pk.operators.Fourier(truth.shape, real=True)
    b = A @ truth + 0.005 * rng.standard_normal((A.shape[0], 2)) @ [1, 1j]

    tv = pk.penalties.Composed(pk.penalties.L21(2e-3, axis=0), pk.operators.Gradient(truth.shape))
    result = pk.minimize(pk.losses.LeastSquares(A, b), tv + pk.sets.Box(0, 1), tol=1e-3)

    images = {"zero-filled": A.H @ b, "recovered": result.x}
    extra = {"sampled frequencies": np.fft.fftshift(sampled)}
    return save_images(folder / "undersampled_fourier.png", truth, images, extra)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
