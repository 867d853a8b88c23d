"""Sorting a table's rows into new partitions by their strata, once, through a temporary folder.

Dask's own shuffle would be made again in every pass, buffers a gigabyte or two, and gives rows in
no fixed order. Here each old partition writes one file: an index, and a piece for each new one.
"""

import pickle
import shutil
import weakref
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.rows._categories import joined
from sitr.rows._dask_table import DaskTable
from sitr.rows._strata import partition_codes
from sitr.rows._survey import Reading

_CELLS = 2**22  # of a new partition: 32 MiB


def _destinations(strata: Any, count: int) -> Array:
    """Return each row's new partition, by a hash of its stratum that is the same for any dtype."""
    codes, labels = partition_codes(strata)
    labels = labels.infer_objects()
    if labels.dtype.kind in "biuf":
        labels = labels.astype(float) + 0.0
    elif hasattr(labels, "as_unit"):
        labels = labels.as_unit("us")
    hashed = import_extra("pandas.util", "dask").hash_pandas_object(labels, categorize=False)
    return (hashed.to_numpy() % count).astype(np.min_scalar_type(count))[codes.values]


def _write(folder: Path, reading: Reading, count: int, frame: Any, number: int) -> int:
    # Check the rows while an error can name their partition.
    reading.roles.read(frame, reading.arms)
    if not folder.is_dir():
        raise ValueError(
            f"a worker does not see {folder}, where the rows are sorted into their strata. Set "
            "Dask's temporary_directory to a folder that all share, or sort the table by strata"
        )
    # Each piece would otherwise store every category.
    if (strata := frame[reading.roles.strata]).dtype == "category":
        frame = frame.copy(deep=False)
        frame[reading.roles.strata] = strata.astype(strata.cat.categories.dtype)
    places = _destinations(strata, count)
    order, sizes = np.argsort(places, kind="stable"), np.bincount(places, minlength=count)
    with (folder / str(number)).open("wb") as file:
        starts = np.zeros(count, np.int64)
        file.seek(starts.nbytes)
        for place, rows in enumerate(np.split(order, sizes.cumsum()[:-1])):
            starts[place] = file.tell()
            pickle.dump(frame.take(rows).reset_index(drop=True), file, pickle.HIGHEST_PROTOCOL)
        file.seek(0)
        file.write(starts.tobytes())
    return 1


def _read(folder: Path, files: int, place: int) -> Any:
    paths, pieces = sorted(folder.glob("*"), key=lambda path: int(path.name)), []
    if len(paths) != files:
        raise ValueError(f"the table's copy in {folder} has lost some of its files")
    for path in paths:
        with path.open("rb") as file:
            file.seek(8 * place)
            file.seek(np.frombuffer(file.read(8), np.int64)[0])
            pieces.append(pickle.load(file))
    frame = joined(pieces)
    # In the table's own order, a block of its rows might hold one arm.
    return frame.take(np.random.default_rng(place).permutation(len(frame)))


def shuffle(source: DaskTable, reading: Reading, n: int) -> None:
    """Make a pass, after which `source` reads the new partitions. They last as long as it does."""
    dask = import_extra("dask", "dask")
    within = dask.config.get("temporary_directory", None)
    folder = Path(mkdtemp(prefix="sitr-", dir=within)).absolute()
    weakref.finalize(source, shutil.rmtree, folder, ignore_errors=True)
    count = -(-n * (len(reading.roles.covariates) + 3) // _CELLS)
    files = source.sum(partial(_write, folder, reading, count))
    source.continue_with([dask.delayed(_read)(folder, files, j) for j in range(count)])
