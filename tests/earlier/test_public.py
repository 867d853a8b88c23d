"""The rule that picks a release's public tests."""

from earlier.public import Pruner

FILES = {
    "helper.py": "from sitr.index import Solver\nHIDDEN = Solver()\nSHOWN = 1",
    "conftest.py": "import pytest\n@pytest.fixture\ndef state(model):\n    return model._fitted",
    "deep/test_it.py": """
from helper import HIDDEN, SHOWN
from sitr.cli import _text, main
def through(): return _text
def test_a_public_name(): return main, SHOWN, sitr.cli, sitr.__version__
def test_a_protocol(summary): return summary._repr_html_()
def test_an_import(): return through()
def test_a_helper(): return HIDDEN
def test_a_fixture(state): pass
def test_a_string(patch): patch("sitr.index.Solver")
@mark(sitr.cli._text)
def test_a_decorator(): pass
""",
}


def test_only_what_is_public_stays_and_on_its_own_line(tmp_path):
    (tmp_path / "deep").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    assert len(Pruner(tmp_path, {"cli"}).run()) == 5
    before = FILES["deep/test_it.py"].split("\n")
    after = (tmp_path / "deep/test_it.py").read_text().split("\n")
    assert after[:4] == ["", "from helper import SHOWN", "from sitr.cli import main", ""]
    assert after[4:] == before[4:6] + [""] * 7
