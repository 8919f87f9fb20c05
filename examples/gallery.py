"""The row of pictures that the imaging examples save."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image


def save_images(
    file: Path,
    truth: NDArray,
    estimates: dict[str, NDArray],
    extra: dict[str, NDArray] | None = None,
) -> dict[str, float]:
    """Show images in [0, 1] beside the truth, and return the PSNR of each estimate."""
    psnr = {name: float(-10 * np.log10(np.mean((x - truth) ** 2))) for name, x in estimates.items()}
    panels = {"truth": truth} | (extra or {})
    panels |= {f"{name}: {psnr[name]:.1f} dB": x for name, x in estimates.items()}
    figure = Figure(figsize=(8, 8 / len(panels) + 0.3), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figure.savefig(file)
    Image.open(file).convert("L").save(file)  # One channel makes half the file.
    return psnr
