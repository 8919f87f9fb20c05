"""Complete an image from half its pixels: minimise ½‖P(X − image)‖² + λ‖X‖_*."""

import sys
from pathlib import Path

import numpy as np
import skimage
from gallery import save_images

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return each image's PSNR."""
    truth = skimage.transform.resize(skimage.data.camera(), (64, 64) if small else (512, 512))
    missing = np.random.default_rng(0).random(truth.shape) < 0.5

    f = pk.losses.ObservedEntries(np.where(missing, np.nan, truth))
    weight = 0.003 * pk.lambda_max(f, pk.penalties.Nuclear())
    result = pk.minimize(f, pk.penalties.Nuclear(weight), tol=1e-4)

    images = {
        "observed": np.where(missing, 0, truth),
        "completed": np.where(missing, result.x.toarray(), truth),
    }
    return save_images(folder / "image_completion.png", truth, images)


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
