"""Ctrl-C ends a long computation promptly. The work here would otherwise run for minutes."""

import signal
import subprocess
import sys
import time

import pytest

PROGRAM = """
import sitr
trial = sitr.datasets.simulate("constant", {n}, 0)
def fit():
    return sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
model = {prepare}
print("ready", flush=True)
try:
    while True:
        {work}
except KeyboardInterrupt:
    print("stopped", flush=True)
"""


@pytest.mark.parametrize(
    "case",
    [
        {"n": 500_000, "prepare": "sitr.SingleIndexEffect()", "work": "fit()"},
        {"n": 1000, "prepare": "fit()", "work": "sitr.bootstrap(model, 10**6, progress=False)"},
        {
            "n": 1000,
            "prepare": "fit()",
            "work": "sitr.bootstrap(model, 10**6, n_jobs=2, progress=False)",
        },
    ],
)
def test_ctrl_c_stops_the_work_and_the_process_ends_cleanly(case):
    program = "import signal; signal.signal(2, signal.default_int_handler)\n" + PROGRAM.format(
        **case
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=20)[0] == "stopped\n"
            assert child.returncode == 0
        finally:
            child.kill()
