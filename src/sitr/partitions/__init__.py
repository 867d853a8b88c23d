"""A trial that is a Dask DataFrame: reading it, and summing over it in passes. Private."""
