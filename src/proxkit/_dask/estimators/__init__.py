"""The linear estimators on Dask. They stand apart so that a solve does not load scikit-learn."""
