"""Imaging problems, and the time that proxkit and a peer take to the same error in the objective.

``python -m benchmarks.imaging_races [NAME ...]`` finds each entrant's cheapest setting again.
"""

import json
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
import skimage

import proxkit as pk
from benchmarks.harness import best_time, isolated

CALIBRATION = Path(__file__).with_name("imaging_calibration.json")
MAX_STEPS = 5000

Watch = Callable[[int, np.ndarray], None]


class Race(ABC):
    peer: str
    errors = (1e-3, 1e-4)
    settings: Iterable[Any] = ((),)
    """The peer's parameters to try, the most promising first."""

    @abstractmethod
    def objective(self, x: np.ndarray) -> float:
        """Judge an answer with neither entrant's code."""

    @abstractmethod
    def with_proxkit(self, **limits: Any) -> pk.Result: ...

    @abstractmethod
    def with_peer(self, setting: Any, steps: int, watch: Watch | None = None) -> np.ndarray:
        """Take so many steps, and show `watch` some of the iterates with their numbers."""


def variation(x: np.ndarray) -> float:
    return float(np.hypot(*(np.diff(x, axis=k, append=x.take([-1], k)) for k in (0, 1))).sum())


def noisy(clean: np.ndarray, deviation: float) -> np.ndarray:
    return clean + deviation * np.random.default_rng(0).standard_normal(clean.shape)


class Denoising(Race):
    peer, errors, weight = "scikit-image", (1e-2, 1e-3), 0.1

    def __init__(self) -> None:
        self.b = noisy(skimage.data.camera() / 255, 0.1)

    def objective(self, x):
        return float(np.sum((x - self.b) ** 2)) / 2 + self.weight * variation(x)

    def with_proxkit(self, **limits):
        f = pk.losses.LeastSquares(pk.operators.Identity(self.b.shape), self.b)
        return pk.minimize(f, pk.penalties.TV(self.weight), **limits)

    def with_peer(self, setting, steps, watch=None):
        def run(count):
            denoise = skimage.restoration.denoise_tv_chambolle
            return denoise(self.b, self.weight, eps=0, max_num_iter=count)

        if watch is not None:  # It has no callback.
            for count in np.geomspace(30, steps, 38).astype(int):
                watch(int(count), run(count))
        return run(steps)


class InverseProblem(Race):
    """½‖Ax − b‖² + weight·TV(x), against Chambolle and Pock's method with both terms dualised."""

    peer, is_non_negative = "PyProximal", False
    shape: tuple[int, int]
    weight: float
    b: np.ndarray
    norm: float

    @abstractmethod
    def pylops_operator(self) -> Any: ...

    def with_peer(self, setting, steps, watch=None):
        import pylops
        import pyproximal

        # τ is in units of 1/‖A‖², and the gradient's block has `ratio` times the norm of A's.
        (tau, ratio), size = setting, self.shape[0] * self.shape[1]
        scale = ratio * self.norm / 8**0.5
        gradient = pylops.Gradient(self.shape, edge=False, kind="forward")
        K = pylops.VStack([self.pylops_operator(), scale * gradient])
        terms = [pyproximal.L2(b=self.b.ravel()), pyproximal.L21(2, sigma=self.weight / scale)]
        g = pyproximal.VStack(terms, nn=[self.b.size, 2 * size])
        f = pyproximal.Box(0 if self.is_non_negative else -np.inf, np.inf)
        numbers = iter(range(1, steps + 1))

        def callback(x):
            if (number := next(numbers)) % 5 == 0:
                watch(number, x.reshape(self.shape))

        # A passes low frequencies and the gradient high ones, so ‖K‖ is about the larger norm.
        mu = 0.95 / (tau * max(1, ratio) ** 2)
        x = pyproximal.optimization.primaldual.PrimalDual(
            f,
            g,
            K,
            np.zeros(size),
            tau / self.norm**2,
            mu,
            niter=steps,
            callback=watch and callback,
        )
        return x.reshape(self.shape)


class Deblurring(InverseProblem):
    shape, weight, norm = (256, 256), 2e-3, 1.0
    settings = tuple(product((3, 1.5, 6), (1, 0.7, 1.4)))

    def __init__(self) -> None:
        self.taps = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.6**2))
        self.taps /= self.taps.sum()
        self.b = noisy(
            self.blurred(skimage.transform.resize(skimage.data.camera(), self.shape)), 0.01
        )

    def blurred(self, x):
        for axis in (0, 1):
            x = scipy.ndimage.convolve1d(x, self.taps, axis, mode="constant")
        return x

    def objective(self, x):
        return float(np.sum((self.blurred(x) - self.b) ** 2)) / 2 + self.weight * variation(x)

    def with_proxkit(self, **limits):
        A = pk.operators.Convolution(np.outer(self.taps, self.taps), self.shape, "zero")
        return pk.minimize(
            pk.losses.LeastSquares(A, self.b), pk.penalties.TV(self.weight), **limits
        )

    def pylops_operator(self):
        from pylops.signalprocessing import Convolve1D

        down, across = (Convolve1D(self.shape, self.taps, offset=4, axis=axis) for axis in (0, 1))
        return down @ across


class Tomography(InverseProblem):
    shape, weight, is_non_negative = (128, 128), 1.0, True
    angles = np.arange(0, 180, 3.0)
    settings = tuple(product((10, 5, 20), (1, 0.7, 1.4)))

    def __init__(self) -> None:
        self.matrix = projection_matrix(self.shape[0], self.angles)
        self.norm = float(scipy.sparse.linalg.svds(self.matrix, 1, tol=1e-3, rng=0)[1][0])
        phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), self.shape)
        clean = (self.matrix @ phantom.ravel()).reshape(-1, len(self.angles))
        self.b = noisy(clean, 0.01 * clean.max())

    def objective(self, x):
        residual = self.matrix @ x.ravel() - self.b.ravel()
        return residual @ residual / 2 + self.weight * variation(x) if x.min() >= 0 else np.inf

    def with_proxkit(self, **limits):
        f = pk.losses.LeastSquares(pk.operators.Radon(self.shape, self.angles), self.b)
        return pk.minimize(f, pk.penalties.TV(self.weight) + pk.sets.NonNegative(), **limits)

    def pylops_operator(self):
        import pylops

        return pylops.MatrixMult(self.matrix)


def projection_matrix(size: int, angles: np.ndarray) -> scipy.sparse.csr_array:
    """Return the matrix of scikit-image's Radon transform: bilinear samples along each ray."""
    count = int(np.ceil(2**0.5 * size))
    detector, view, along = np.meshgrid(*map(np.arange, (count, len(angles), count)), indexing="ij")
    cos, sin = np.cos(np.deg2rad(angles))[view], np.sin(np.deg2rad(angles))[view]
    s, t = detector - count // 2, along - count // 2
    row, column = size // 2 - sin * s + cos * t, size // 2 + cos * s + sin * t
    parts = []
    for i, j in product(*((np.floor(v), np.floor(v) + 1) for v in (row, column))):
        inside = (i >= 0) & (i < size) & (j >= 0) & (j < size)
        weights = ((1 - abs(row - i)) * (1 - abs(column - j)))[inside]
        places = (detector * len(angles) + view)[inside], (i * size + j)[inside]
        shape = count * len(angles), size * size
        parts.append(scipy.sparse.csr_array((weights, np.array(places, np.int32)), shape))
    return sum(parts[1:], parts[0])


class RobustPCA(Race):
    """min ‖L‖* + λ‖M − L‖₁, against the inexact augmented Lagrangian method."""

    peer, errors, size = "NumPy loop", (1e-4, 1e-6), 300
    settings = (1.5,)  # The usual growth of μ in each step.

    def __init__(self) -> None:
        rng, n = np.random.default_rng(0), self.size
        low_rank = rng.standard_normal((n, n // 20)) @ rng.standard_normal((n // 20, n))
        self.M = low_rank + (rng.random((n, n)) < 0.05) * rng.uniform(-50, 50, (n, n))
        self.lam = n**-0.5

    def objective(self, x):
        return float(np.linalg.norm(x, "nuc") + self.lam * np.abs(self.M - x).sum())

    def with_proxkit(self, **limits):
        g = pk.penalties.Nuclear() + pk.penalties.Shifted(pk.penalties.L1(self.lam), self.M)
        return pk.minimize(None, g, np.zeros_like(self.M), **limits)

    def with_peer(self, setting, steps, watch=None):
        M, lam, largest = self.M, self.lam, np.linalg.norm(self.M, 2)
        Y, S, mu = M / max(largest, np.abs(M).max() / lam), np.zeros_like(M), 1.25 / largest
        for number in range(1, min(steps, 100) + 1):
            u, values, vt = np.linalg.svd(M - S + Y / mu, full_matrices=False)
            rank = np.count_nonzero(values > 1 / mu)
            L = (u[:, :rank] * (values[:rank] - 1 / mu)) @ vt[:rank]
            rest = M - L + Y / mu
            S = rest - np.clip(rest, -lam / mu, lam / mu)
            Y, mu = Y + mu * (M - L - S), mu * setting
            if watch is not None:
                watch(number, L)
        return L


RACES = {"denoise": Denoising, "tv-deblur": Deblurring, "ct": Tomography, "robust-pca": RobustPCA}


class Finished(Exception):
    """An entrant has reached every error, or cannot beat its best setting any more."""


def calibrate(name: str, optimum: float | None = None) -> dict[str, Any]:
    """Find a lower bound on the optimum, and each entrant's fewest steps to each error."""
    race = RACES[name]()
    if optimum is None:
        reference = race.with_proxkit(tol=min(race.errors) / 30)
        optimum = reference.fun - reference.gap

    def fewest(runs: dict[Any, Callable[[Watch], Any]]) -> dict[float, tuple[Any, int]]:
        found = dict.fromkeys(race.errors, (None, MAX_STEPS))
        for setting, run in runs.items():

            def watch(steps, x, setting=setting):
                reached = race.objective(x) / optimum - 1
                for error in (e for e in race.errors if reached <= e and steps < found[e][1]):
                    found[error] = setting, steps
                if all(steps >= best for _, best in found.values()):
                    raise Finished

            with suppress(Finished):
                run(watch)
        return found

    def with_proxkit(watch):
        race.with_proxkit(tol=1e-12, callback=lambda state: watch(state.nit, state.x))

    ours = fewest({(): with_proxkit})
    peer = fewest({s: partial(race.with_peer, s, MAX_STEPS) for s in race.settings})
    errors = [{"error": e, "iterations": ours[e][1], "peer": peer[e]} for e in race.errors]
    return {"optimum": optimum, "errors": errors}


def time_entrant(name: str, ceiling: float, limits: dict | None, peer: Any = None) -> float:
    race = RACES[name]()
    with warnings.catch_warnings(action="ignore", category=pk.ConvergenceWarning):
        seconds, x = best_time(
            lambda: race.with_proxkit(**limits).x if peer is None else race.with_peer(*peer)
        )
    assert race.objective(x) <= ceiling, f"{name} needs a new calibration"
    return seconds


def rows(names: list[str]) -> Iterator[tuple[Any, ...]]:
    calibration = json.loads(CALIBRATION.read_text())
    for name in names:
        for best in calibration[name]["errors"]:
            error, iterations = best["error"], best["iterations"]
            timed = partial(
                isolated, time_entrant, name, calibration[name]["optimum"] * (1 + error)
            )
            ours, proved = timed({"tol": 1e-12, "max_iter": iterations}), timed({"tol": error})
            peer, label = timed(None, best["peer"]), f"{RACES[name].peer}, {best['peer'][1]} steps"
            yield name, f"{error:.0e}", iterations, ours, proved, label, peer, peer / ours


if __name__ == "__main__":
    for chosen in sys.argv[1:] or RACES:
        result = calibrate(chosen)
        print(chosen, result, flush=True)
        known = json.loads(CALIBRATION.read_text()) if CALIBRATION.exists() else {}
        CALIBRATION.write_text(json.dumps(known | {chosen: result}, indent=1) + "\n")
