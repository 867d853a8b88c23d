"""Where a trial's rows are: in memory, or on Dask. Start at `_rows`. Private."""
