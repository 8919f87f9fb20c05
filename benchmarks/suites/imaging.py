"""Races to an equal error, wavelet deblurring against PyProximal, and the memory of large images.

Names: denoise, tv-deblur, ct, robust-pca, deblur, memory.
"""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pywt
import scipy.ndimage
import skimage.data
import skimage.transform
from numpy.typing import NDArray

import proxkit as pk
from benchmarks import imaging_races
from benchmarks.harness import best_time, isolated, print_table

Image = NDArray[np.float64]

STEPS, LEVELS, WEIGHT, NOISE = 300, 3, 2e-5, 1e-3
TAPS = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 4.0**2))
TAPS /= TAPS.sum()
KERNEL = np.outer(TAPS, TAPS)


def blurred_camera(size: int) -> Image:
    image = skimage.transform.resize(skimage.data.camera(), (size, size))
    noise = NOISE * np.random.default_rng(0).standard_normal(image.shape)
    return scipy.ndimage.convolve(image, KERNEL, mode="constant") + noise


def haar(image: Image) -> tuple[Image, Any]:
    return pywt.coeffs_to_array(pywt.wavedec2(image, "haar", level=LEVELS))


def objective(x: Image, b: Image) -> float:
    """Judge an answer with neither library's code."""
    image = pywt.waverec2(pywt.array_to_coeffs(x, haar(b)[1], "wavedec2"), "haar")
    residual = scipy.ndimage.convolve(image, KERNEL, mode="constant") - b
    return float(0.5 * np.sum(residual**2) + WEIGHT * np.abs(x).sum())


def wavelet_problem(b: Image) -> tuple[pk.Loss, pk.Penalty, Image]:
    W = pk.operators.Wavelet(b.shape, "haar", LEVELS)
    A = pk.operators.Convolution(KERNEL, b.shape, "zero") @ W.H
    return pk.losses.LeastSquares(A, b), pk.penalties.L1(WEIGHT), W @ b


def tv_denoising_problem(b: Image) -> tuple[pk.Loss, pk.Penalty]:
    return pk.losses.LeastSquares(pk.operators.Identity(b.shape), b), pk.penalties.TV(0.05)


def tv_deblurring_problem(b: Image) -> tuple[pk.Loss, pk.Penalty]:
    tv = pk.penalties.Composed(pk.penalties.L21(1e-4, axis=0), pk.operators.Gradient(b.shape))
    blur = pk.operators.Convolution(KERNEL, b.shape, "reflect")
    return pk.losses.LeastSquares(blur, b), tv + pk.sets.Box(0, 1)


def plain_tv_deblurring_problem(b: Image) -> tuple[pk.Loss, pk.Penalty]:
    return tv_deblurring_problem(b)[0], pk.penalties.TV(1e-4)


def some_steps(problem: tuple[Any, ...], solver: Any, steps: int) -> pk.Result:
    with warnings.catch_warnings(action="ignore", category=pk.ConvergenceWarning):
        return pk.minimize(*problem, solver=solver, max_iter=steps)


def with_proxkit(b: Image, step: Any) -> Image:
    return some_steps(wavelet_problem(b), pk.solvers.FISTA(step=step), STEPS).x


def with_pyproximal(b: Image, blur: str) -> Image:
    import pylops
    import pyproximal

    filters = pylops.signalprocessing
    if blur == "Convolve2D":
        A = filters.Convolve2D(b.shape, KERNEL, offset=(4, 4))
    else:
        down, across = (filters.Convolve1D(b.shape, TAPS, offset=4, axis=axis) for axis in (0, 1))
        A = down @ across
    W = filters.DWT2D(b.shape, wavelet="haar", level=LEVELS)
    f, g = pyproximal.L2(Op=A @ W.H, b=b.ravel()), pyproximal.L1(sigma=WEIGHT)
    solve = pyproximal.optimization.primal.ProximalGradient
    x = solve(f, g, W @ b.ravel(), tau=1.0, niter=STEPS, acceleration="fista")
    return x.reshape(b.shape)


ENTRANTS = {
    "proxkit, default step": (with_proxkit, "backtracking"),
    "proxkit, step 1": (with_proxkit, 1.0),
    "PyProximal, Convolve2D": (with_pyproximal, "Convolve2D"),
    "PyProximal, two Convolve1D": (with_pyproximal, "Convolve1D"),
}
LARGE_SOLVES = {
    "wavelet deblurring, fista": (wavelet_problem, "fista"),
    "wavelet deblurring, auto": (wavelet_problem, "auto"),
    "TV denoising, auto": (tv_denoising_problem, "auto"),
    "TV deblurring, auto": (plain_tv_deblurring_problem, "auto"),
    "TV deblurring in a box, auto": (tv_deblurring_problem, "auto"),
}


def time_entrant(solve: Callable[[Image, Any], Image], option: Any) -> tuple[float, float]:
    b = blurred_camera(256)
    seconds, x = best_time(lambda: solve(b, option), budget=2.0)
    return seconds, objective(x, b)


def peak_copies(build: Callable[[Image], tuple[Any, ...]], solver: str, size: int = 2048) -> float:
    """Return the peak of allocated memory in images, counting the data and the start."""
    some_steps(build(blurred_camera(64)), solver, 3)  # Loads the modules and kernels.
    b = blurred_camera(size)
    tracemalloc.start()
    some_steps(build(b), solver, 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1 + peak / b.nbytes


def deblur_rows() -> Iterator[tuple[str, float, str, float]]:
    results = {name: isolated(time_entrant, *entrant) for name, entrant in ENTRANTS.items()}
    peer = min(seconds for name, (seconds, _) in results.items() if "PyProximal" in name)
    for name, (seconds, value) in results.items():
        yield name, seconds, f"{value:.8f}", peer / seconds


def main(names: list[str]) -> None:
    if races := [name for name in imaging_races.RACES if not names or name in names]:
        header = ["workload", "error", "iterations", "s", "proved, s", "peer", "its s", "ratio"]
        print_table(header, imaging_races.rows(races))
    if not names or "deblur" in names:
        header = [f"{STEPS} FISTA steps", "seconds", "objective", "speed against the fastest peer"]
        print_table(header, deblur_rows())
    if not names or "memory" in names:
        print_table(
            ["2048 × 2048, 30 steps", "peak memory in copies of the image"],
            (
                (name, isolated(peak_copies, *case, limit=300))
                for name, case in LARGE_SOLVES.items()
            ),
        )
