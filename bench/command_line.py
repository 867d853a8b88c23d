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

COMMAND = ["-m", "sitr"]
COVARIATES = [f"x{j}" for j in range(10)]
KINDS = {".csv": "CSV", ".parquet": "Parquet"}
SCRIPT = """
import sys, pandas, sitr
frame = pandas.read_csv(sys.argv[1])
model = sitr.SingleIndexEffect().fit(frame[sys.argv[2].split(",")], frame["y"], frame["arm"])
print(model.summary())
"""
COPY = """
import sys, pyarrow.csv
if sys.argv[1].endswith(".csv"):
    table = pyarrow.csv.read_csv(sys.argv[1])
else:
    import pyarrow.parquet
    table = pyarrow.parquet.read_table(sys.argv[1])
pyarrow.csv.write_csv(table, sys.argv[2])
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
    runs = np.array([[measure(ours), measure(theirs)] for _ in range(repeats)])
    (seconds, peak), (peer_seconds, peer_peak) = np.median(runs, axis=0)
    ratio = np.median(runs[:, 0, 0] / runs[:, 1, 0])
    times = f"{seconds:.2f}", f"{peer_seconds:.2f}", f"{ratio:.2f}"
    return [work, peer, *times, f"{peak / 1e6:.0f}", f"{peer_peak / 1e6:.0f}"]


def simulated(n):
    """Return a trial of ten numeric covariates, with every digit."""
    trial = simulate("u_shaped", n, 0)
    return pd.DataFrame(trial.X).add_prefix("x").assign(y=trial.y, arm=trial.treatment)


def with_text(frame):
    """Return it as a registry might hold it: rounded, with gaps, text and an identifier."""
    rng, n = np.random.default_rng(0), len(frame)
    return frame.round(2).assign(
        x6=frame.x6.round(2).mask(rng.random(n) < 0.05),
        x7=rng.choice(["Bern", "New York", "Oslo"], n),
        x8=rng.choice(["F", "M"], n),
        x9=rng.choice(list("ABCDEFGH"), n),
        id=[f"P-{row}" for row in range(n)],
    )


def save(frame, path):
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, row_group_size=len(frame))
    return f"{len(frame):,} rows, {path.stat().st_size / 1e6:.0f} MB of {KINDS[path.suffix]}"


def predicting(frame, path):
    """Save a rule for a table, and return the arguments that apply it to a file."""
    few, rule = frame[:5000], path.with_name("rule.json")
    sitr.SingleIndexEffect().fit(few[COVARIATES], few.y, few.arm).save(rule)
    return [*COMMAND, "predict", rule, path, "--output", path.with_name("predicted.csv")]


def comparisons(folder, n, repeats):
    yield compare("sitr --help", "import numpy", 11, [*COMMAND, "--help"], ["-c", "import numpy"])
    numbers, names = simulated(n), ",".join(COVARIATES)
    for columns, frame in ("numbers", numbers), ("with text", with_text(numbers)):
        for suffix in KINDS:
            size = f"{columns}, {save(frame, path := folder / f'trial{suffix}')}"
            if frame is numbers and suffix == ".csv":
                flags = ["--outcome", "y", "--treatment", "arm", "--covariates", names]
                pair = [*COMMAND, "fit", path, *flags], ["-c", SCRIPT, path, names]
                yield compare(f"sitr fit, {size}", "pandas, fit and summary", repeats, *pair)
            pair = predicting(frame, path), ["-c", COPY, path, folder / "copied.csv"]
            yield compare(f"sitr predict, {size}", "pyarrow reads, and writes CSV", repeats, *pair)


def long_predictions(folder, n):
    """Yield a row for each format. The peak should be as it was for a shorter file."""
    frame = with_text(simulated(n))
    for suffix in KINDS:
        size = save(frame, path := folder / f"trial{suffix}")
        seconds, peak = measure(predicting(frame, path))
        yield [f"with text, {size}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5, help="of each comparison")
    options = parser.parse_args()
    sitr.show_config()
    header = ["work", "peer", "seconds", "peer's seconds", "ratio", "peak MB", "peer's peak MB"]
    with tempfile.TemporaryDirectory() as name:
        rows = list(comparisons(folder := Path(name), options.rows, options.repeats))
        print_table("The command line", header, rows)
        rows = list(long_predictions(folder, 4 * options.rows))
        print_table("sitr predict on a longer file", ["file", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
