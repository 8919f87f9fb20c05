"""The linear estimators' handling of Dask arrays and DataFrames."""
