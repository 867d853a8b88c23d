"""The strings in the library's source, among which are its messages."""

import ast
from pathlib import Path

import sitr


def source_strings(skip=()):
    """Yield every string but the docstrings, from all files but those named."""
    for file in Path(sitr.__file__).parent.rglob("*.py"):
        nodes = [] if file.name in skip else list(ast.walk(ast.parse(file.read_text())))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        values = (n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings)
        yield from (value for value in values if isinstance(value, str))
