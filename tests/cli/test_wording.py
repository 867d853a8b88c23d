"""The command line rewords the library's messages by pattern, which a new wording could escape."""

import ast
import re
from pathlib import Path

import sitr
from sitr.cli._wording import _WORDING

# These match messages that are put together from several strings.
ASSEMBLED = ("(?<=, )y", "average_effect can still speak for")


def messages(file):
    nodes = list(ast.walk(ast.parse(file.read_text())))
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    texts = (n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings)
    return [text for text in texts if isinstance(text, str) and " " in text]


def test_every_pattern_still_matches_a_message():
    files = (f for f in Path(sitr.__file__).parent.rglob("*.py") if f.name != "_wording.py")
    texts = [text for file in files for text in messages(file)]
    patterns = [pattern for pattern in _WORDING if not pattern.startswith(ASSEMBLED)]
    assert [p for p in patterns if not any(re.search(p, text) for text in texts)] == []
