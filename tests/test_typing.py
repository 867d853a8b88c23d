"""A type checker sees a client's mistakes."""

import subprocess
import sys
from pathlib import Path

import sitr

CLIENT = """import sitr
model = sitr.MultiIndexEffect().fit([[0]], [0], [0]).set_params(n_jobs=1)
fine: float = sitr.policy_value(model).gain + len(model.terms_) + len(sitr.__version__)
average: sitr.inference.AverageEffect = sitr.average_effect(model)
sitr.SingleIndexEffect().fit([[0]], [0], [0]).coef_.sum()
sitr.avarage_effect(model)  # wrong
model.efect([[0]])  # wrong
sitr.SingleIndexRegressor().predcit([[0]])  # wrong
sitr.policy_value("model")  # wrong
model.rule(budget="half")  # wrong
"""


def test_mypy_names_each_mistake_and_nothing_else(tmp_path):
    (tmp_path / "client.py").write_text(CLIENT)
    command = [sys.executable, "-m", "mypy", "--no-error-summary", "client.py"]
    found = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    lines = {int(line.split(":")[1]) for line in found.splitlines() if "error" in line}
    assert lines == {j for j, line in enumerate(CLIENT.splitlines(), 1) if "wrong" in line}, found
    assert (Path(sitr.__file__).parent / "py.typed").exists()


def test_the_documented_modules_are_attributes():
    code = "import sitr; sitr.inference.AverageEffect, sitr.estimators.EffectTerm"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
