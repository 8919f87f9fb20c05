"""What a compiled method of many kernels needs beyond Numba: linking, records, BLAS, threads."""
