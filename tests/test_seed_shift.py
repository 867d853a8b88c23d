"""SITR_SEED_SHIFT moves the tests' data and nothing else, and `by_chance` forgives only chance."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from trial_files import FRAME

import sitr


def unshifted(seed):
    return np.random.Generator(np.random.PCG64(seed))


@pytest.mark.parametrize(
    "draw", ["np.random.default_rng(7).random()", "sitr.datasets.simulate(1, 1, 7).X[0, 0]"]
)
def test_a_tests_seed_moves_and_an_examples_does_not(draw):
    names, plain = {"np": np, "sitr": sitr}, unshifted(7).random()
    moved = eval(compile(draw, __file__, "eval"), names) != plain
    assert moved == bool(int(os.environ.get("SITR_SEED_SHIFT") or 0))
    assert eval(draw, names) == plain


def test_the_recorded_trial_stays():
    np.testing.assert_array_equal(FRAME.age, unshifted(0).integers(20, 80, len(FRAME)))


CHANCES = """
import pytest
@pytest.mark.by_chance
@pytest.mark.parametrize("bad", ["", "0", "012", "0135", "012345"])
def test_it(bad, seed):
    assert str(seed // 1000) not in bad
"""


def test_a_failure_stands_unless_most_new_trials_pass(tmp_path):
    (tmp_path / "conftest.py").write_text((Path(__file__).parent / "conftest.py").read_text())
    (tmp_path / "test_it.py").write_text(CHANCES)
    command = [sys.executable, "-m", "pytest", "-q", "--color=no", str(tmp_path)]
    alone = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert subprocess.run(command, capture_output=True, env=alone).stdout.startswith(b"...FF")
