"""Solve a lasso on the diabetes data that scikit-learn ships."""

import time

from sklearn.datasets import load_diabetes

import proxkit as pk


def main() -> None:
    data = load_diabetes()
    f = pk.losses.LeastSquares(data.data, data.target, intercept=True)
    g = pk.penalties.L1(0.1 * pk.lambda_max(f, pk.penalties.L1()))
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = pk.minimize(f, g)
        seconds.append(time.perf_counter() - start)

    print("Lasso on the diabetes data (442 patients, 10 variables). Chosen variables:")
    for name, coefficient in zip(data.feature_names, result.x, strict=True):
        if coefficient:
            print(f"  {name:4}{coefficient:9.1f}")
    print(f"Objective {result.fun:,.2f}; duality gap {result.gap:.1e} ({result.status})")
    print(
        f"Time {1e3 * seconds[1]:.1f} ms; {seconds[0]:.1f} s at first, to compile or load kernels"
    )


if __name__ == "__main__":
    main()
