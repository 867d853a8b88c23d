"""The command line's time and memory, against a script. Run nothing else beside it."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from study import print_table

import sitr
from sitr.datasets import simulate

SCRIPT = """
import sys, pandas, sitr
frame = pandas.read_csv(sys.argv[1])
model = sitr.SingleIndexEffect().fit(frame[sys.argv[2].split(",")], frame["y"], frame["arm"])
print(model.summary())
"""
# A child's peak memory counts its parent's, so a small process in between starts and measures it.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run([sys.executable, *sys.argv[1:]], capture_output=True, text=True)
if done.returncode:
    sys.exit(done.stderr)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024))
"""


def measure(arguments):
    """Run Python with these arguments, and return its seconds and its peak bytes."""
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, *map(str, arguments)])
    return [float(figure) for figure in printed.split()]


def compare(work, peer, repeats, ours, theirs):
    """Return a row of medians. The two take turns, so that a slow spell hits both alike."""
    runs = [[measure(ours), measure(theirs)] for _ in range(repeats)]
    (seconds, peak), (peer_seconds, peer_peak) = np.median(runs, axis=0)
    times = f"{seconds:.2f}", f"{peer_seconds:.2f}", f"{seconds / peer_seconds:.2f}"
    return [work, peer, *times, f"{peak / 1e6:.0f}", f"{peer_peak / 1e6:.0f}"]


def write_trial(path, n):
    """Write a simulated trial with every digit, and return its covariates' names."""
    trial = simulate("u_shaped", n, 0)
    X = pd.DataFrame(trial.X).add_prefix("x")
    X.assign(y=trial.y, arm=trial.treatment).to_csv(path, index=False)
    return ",".join(X.columns)


def predictions(folder, sizes):
    """Yield a row for each format and size, of a dozen columns. The peak should not grow."""
    rule, output = folder / "rule.json", folder / "predicted.csv"
    for n in sizes:
        rng = np.random.default_rng(0)
        X = pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x")
        X["site"] = rng.choice(["Bern", "Oslo", "Rome"], n)
        arm = rng.integers(2, size=n)
        frame = X.assign(id=np.arange(n), arm=arm, y=arm * X.x0 + rng.normal(size=n))
        sitr.SingleIndexEffect().fit(X[:2000], frame.y[:2000], arm[:2000]).save(rule)
        frame.to_csv(folder / "patients.csv", index=False)
        frame.to_parquet(folder / "patients.parquet", row_group_size=n)
        for kind, name in ("CSV", "patients.csv"), ("Parquet, one row group", "patients.parquet"):
            arguments = ["-m", "sitr", "predict", rule, folder / name, "--output", output]
            seconds, peak = measure(arguments)
            yield [kind, f"{n:,}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5, help="of each fit")
    options = parser.parse_args()
    sitr.show_config()
    command = ["-m", "sitr"]
    rows = [
        compare("sitr --help", "import numpy", 11, [*command, "--help"], ["-c", "import numpy"])
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        covariates = write_trial(path, options.rows)
        flags = ["--outcome", "y", "--treatment", "arm", "--covariates", covariates]
        work = f"sitr fit, {options.rows:,} rows, {path.stat().st_size / 1e6:.0f} MB of CSV"
        ours, theirs = [*command, "fit", path, *flags], ["-c", SCRIPT, path, covariates]
        rows.append(compare(work, "pandas, fit and summary", options.repeats, ours, theirs))
    header = ["work", "peer", "seconds", "peer's seconds", "ratio", "peak MB", "peer's peak MB"]
    print_table("The command line", header, rows)
    with tempfile.TemporaryDirectory() as folder:
        rows = list(predictions(Path(folder), [options.rows, 4 * options.rows]))
    print_table("sitr predict", ["file", "rows", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
