"""Settings for the whole suite.

SITR_SEED_SHIFT=1, 2, ... gives the tests other data, as `make test-seeds` does. It moves the seeds
that test modules give to `np.random.default_rng` and to `sitr.datasets.simulate`, and no others:
not the library's, nor an example's, nor those of the modules in RECORDED. Nor does it move a seed
that is not one number, which is how a test keeps the very data on which a fault showed.

A check of something random should fail for about 1 shift in 1,000, or fewer. Give it a strong
design, or a bound of 3.5 standard errors. Some claims fail on one trial in twenty whatever its
size, such as that a 5% test finds nothing. Such a test draws its data from `seed`, and is marked
`by_chance`: if it fails, the majority of five new trials decides. If up to a tenth of trials fail,
that is under 1 false alarm in 1,000. A fault that shows in 90% of trials is caught 89% of the time,
and one that shows in 50% only 25%, so keep the data of a rare fault.
"""

import inspect
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import sitr

TESTS = Path(__file__).parent
RECORDED = {"interface.py", "trial_files.py"}  # What is in released/ was made from their data.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("SITR_EXAMPLES", 120)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def shifted(default_rng, shift):
    simulate = sitr.datasets.simulate.__code__

    def make(seed=None):
        caller = sys._getframe(1)
        if caller.f_code is simulate:
            caller = caller.f_back
        file = Path(caller.f_code.co_filename)
        if file.is_relative_to(TESTS) and file.name not in RECORDED and np.isscalar(seed):
            seed = np.random.SeedSequence(seed, spawn_key=[shift])
        return default_rng(seed)

    return make


if SHIFT := int(os.environ.get("SITR_SEED_SHIFT") or 0):
    np.random.default_rng = shifted(np.random.default_rng, SHIFT)


def pytest_report_header():
    return f"data seeds: shifted by {SHIFT}" if SHIFT else []


def pytest_configure(config):
    config.addinivalue_line("markers", "by_chance: if it fails, most of five other seeds decide")


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    if not pyfuncitem.get_closest_marker("by_chance"):
        return (yield)
    test = pyfuncitem.obj
    verdicts = AssertionError, pytest.fail.Exception, sitr.exceptions.SitrWarning
    given = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    seed = given.pop("seed")
    try:
        return (yield)
    except verdicts as first:
        held = []
        while held.count(True) < 3:
            try:
                test(**given, seed=seed + 1000 * (len(held) + 1))
                held.append(True)
            except verdicts:
                held.append(False)
            if held.count(False) == 3:
                first.add_note(f"It also failed on 3 of {len(held)} new trials.")
                raise
    warnings.warn(f"failed by chance, and held on 3 of {len(held)} new trials", stacklevel=1)
    return True


@pytest.fixture
def seed():
    return 0


@pytest.fixture(scope="session")
def trials():
    """The folder of real trials, which are other people's data and are not distributed here."""
    if not os.environ.get("SITR_TRIALS"):
        pytest.skip("set SITR_TRIALS to the folder of real trials")
    return Path(os.environ["SITR_TRIALS"])
