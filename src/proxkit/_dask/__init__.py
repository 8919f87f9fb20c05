"""Everything that knows of Dask, which is an extra.

The rest of the library comes here in two places: `operators._convert.wrap`, for a `DaskMatrix`, and
`estimators._storage.storage_of`. The imports below register what goes with a `DaskMatrix`.
"""

from proxkit._dask import hessians, linear_form  # noqa: F401
