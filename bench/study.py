"""Running a Monte Carlo study: one record for each data set, kept on disk so that it can resume."""

import argparse
import ast
import hashlib
import json
import os
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

import sitr

Record = dict[str, Any]
Columns = dict[str, np.ndarray]

RUNS = Path(__file__).parent / "runs"
QUICK_DATA_SETS = 10
_NUMERICS = (
    "datasets",
    "fitting",
    "learners",
    "nuisance",
    "rows",
    "rules",
    "scores",
    "smoothing",
    "trial",
)


def arguments(description: str | None, data_sets: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-sets", type=int, default=data_sets, help="for each cell")
    parser.add_argument("--quick", action="store_true", help=f"{QUICK_DATA_SETS} data sets a cell")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", default=[], help="run cells that hold all these words")
    parser.add_argument("--output", type=Path, default=RUNS, help="folder for records and figures")
    parser.add_argument("--dask", metavar="ADDRESS", help="a scheduler; its workers need bench/")
    options = parser.parse_args()
    if options.quick:
        options.data_sets = QUICK_DATA_SETS
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def _code_version() -> str:
    """Records from other numerics are never mixed in."""
    digest, root = hashlib.sha256(), Path(sitr.__file__).parent
    paths = [path for layer in _NUMERICS for path in sorted((root / layer).rglob("*.py"))]
    for path in [*(root / f"_{name}.py" for name in ("arrays", "blocks", "sizes", "sums")), *paths]:
        digest.update(ast.dump(ast.parse(path.read_text())).encode())
    return digest.hexdigest()[:10]


@contextmanager
def _workers(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    from distributed import Client

    with Client(scheduler), parallel_config(backend="dask"):
        yield


def _one(measure: Callable[..., Record], cell: Sequence[Any], seed: list[int]) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sitr.exceptions.SitrWarning)
        record = measure(np.random.default_rng(seed), *cell)
    return json.dumps({key: np.asarray(value).tolist() for key, value in record.items()})


def run(
    measure: Callable[..., Record],
    cells: Iterable[tuple],
    options: argparse.Namespace,
    peer: str | None = None,
) -> dict[tuple, Columns]:
    """Call measure(rng, *cell) for each data set. Cells that begin alike get the same data sets.

    The records of a `peer`, which is a package's name, last as long as its version does.
    """
    wanted = [cell for cell in cells if set(options.only) <= {measure.__name__, *map(str, cell)}]
    if not wanted:  # A peer that is not asked for need not be installed.
        return {}
    if measure.__module__ == "__main__":  # Workers could not find a script's own names there.
        measure = getattr(import_module(Path(measure.__code__.co_filename).stem), measure.__name__)
    code = _code_version() if peer is None else version(peer)
    folder = options.output / f"{measure.__name__}-{code}-{options.seed}"
    folder.mkdir(exist_ok=True)
    with (folder / "versions.txt").open("w") as file, redirect_stdout(file):
        sitr.show_config()
    results = {}
    with _workers(options.dask), Parallel(options.jobs, return_as="generator") as parallel:
        for cell in tqdm(wanted, measure.__name__, disable=None):
            path = folder / ("-".join(map(str, cell)) + ".jsonl")
            # A line cut short by an interruption has no end, and is run again.
            lines = path.read_text().split("\n")[:-1] if path.exists() else []
            path.write_text("".join(f"{line}\n" for line in lines))
            stream = [options.seed, zlib.crc32(str(cell[0]).encode())]
            left = range(len(lines), options.data_sets)
            with path.open("a", buffering=1) as file:
                for line in parallel(delayed(_one)(measure, cell, [*stream, i]) for i in left):
                    lines.append(line)
                    file.write(f"{line}\n")
            records = [json.loads(line) for line in lines[: options.data_sets]]
            results[cell] = {key: np.array([r[key] for r in records]) for key in records[0]}
    return results


@cache
def read_trial(file: str) -> Any:
    path = Path(os.environ["SITR_TRIALS"]) / file
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_sas(path)


def inside(truth: Any, limits: Any) -> np.ndarray:
    return (limits[0] <= truth) & (truth <= limits[1])


def percent(values: np.ndarray) -> str:
    """Format a mean share with its Monte Carlo standard error."""
    return f"{100 * values.mean():.1f} ({100 * values.std() / np.sqrt(len(values)):.1f})"


def mean(values: np.ndarray) -> str:
    """Format a mean with its Monte Carlo standard error."""
    return f"{values.mean():.3f} ({values.std(ddof=1) / np.sqrt(len(values)):.3f})"


def median(values: np.ndarray) -> str:
    """Format a median with its Monte Carlo standard error."""
    half = 0.5 / np.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - half, 0.5, 0.5 + half])
    return f"{middle:.3f} ({(high - low) / 2:.3f})"


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rmse(errors: np.ndarray) -> str:
    """Format a root mean squared error with its Monte Carlo standard error."""
    se = np.square(errors).std() / np.sqrt(len(errors)) / (2 * rms(errors))
    return f"{rms(errors):.4f} ({se:.4f})"


def ratio_of_rmses(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """Return it, and its Monte Carlo standard error, from errors on the same data sets."""
    a, b = (np.square(each).reshape(len(each), -1).mean(axis=1) for each in (ours, theirs))
    ratio = np.sqrt(a.mean() / b.mean())
    return ratio, ratio * np.std(a / a.mean() - b / b.mean()) / (2 * np.sqrt(len(a)))


def against(results: dict[tuple, Columns], rival: dict[tuple, Columns], key: str) -> str:
    """Return the geometric mean over cells of a ratio of means, on the data sets that both ran."""
    ratios, variances = [], []
    for cell, theirs in rival.items():
        a, b = results[cell][key][: len(theirs[key])], theirs[key]
        ratios.append(a.mean() / b.mean())
        variances.append(np.var(a / a.mean() - b / b.mean(), ddof=1) / len(b))
    value, worst = np.exp(np.log(ratios).mean()), np.argmax(ratios)
    error = value * np.sqrt(np.sum(variances)) / len(ratios)
    return f"{value:.3g} ({error:.1g}); most {ratios[worst]:.3g}, in {list(rival)[worst]}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
