"""Cutting a release's tests down to those that use only public names.

A top-level statement goes if it names something private, even in a string, or uses a name that
went: an import, a helper or a fixture, in its file or another. What stays keeps its line numbers.
"""

import ast
import re
from pathlib import Path

# Python's or a notebook's, in spite of the underscore.
OPEN = {"__version__", "_exit", "_fields", "_repr_html_"}


def is_private(text: str, public: set[str]) -> bool:
    """`public` holds the names that may follow `sitr.`."""
    first = set(re.findall(r"\bsitr\.(\w+)", text)) - public
    return bool((first | set(re.findall(r"[\w)\]]\.(_[A-Za-z]\w*)", text))) - OPEN)


def bound(node: ast.stmt) -> set[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return {node.name}
    names = (own for own in ast.walk(node) if isinstance(own, ast.Name))
    return {own.id for own in names if isinstance(own.ctx, ast.Store)}


def used(node: ast.stmt) -> set[str]:
    """A test or a fixture uses the fixtures that its arguments name."""
    names = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
    if isinstance(node, ast.FunctionDef):
        arguments = {own.arg for own in node.args.args}
        asks = node.name.startswith("test_") or "pytest.fixture" in ast.unparse(node)
        return names | arguments if asks else names - arguments
    return names


class Pruner:
    def __init__(self, tests: Path, public: set[str]):
        self.tests, self.public = tests, public
        self.gone: dict[Path, set[str]] = {}

    def run(self) -> list[str]:
        """Rewrite every file, and return the tests that went."""
        return [
            f"{file.relative_to(self.tests.parent)}::{name}"
            for file in sorted(self.tests.rglob("test_*.py"))
            for name in sorted(self.prune(file))
            if name.startswith("test_")
        ]

    def prune(self, file: Path) -> set[str]:
        """Rewrite one file, after those that it depends on, and return the names that went."""
        if file in self.gone or not file.is_file():
            return self.gone.get(file, set())
        gone = self.gone[file] = set()
        for folder in file.relative_to(self.tests).parents:
            gone |= self.prune(self.tests / folder / "conftest.py")
        lines = file.read_text("utf-8").split("\n")

        def replace(node, text):
            first = min(own.lineno for own in [node, *getattr(node, "decorator_list", [])])
            lines[first - 1 : node.end_lineno] = [text] + [""] * (node.end_lineno - first)

        rest = []
        for node in ast.parse("\n".join(lines)).body:
            if not isinstance(node, ast.Import | ast.ImportFrom):
                rest.append(node)
            elif lost := [own for own in node.names if self.is_lost(node, own.name)]:
                gone |= {own.asname or own.name for own in lost}
                node.names = [own for own in node.names if own not in lost]
                replace(node, ast.unparse(node) if node.names else "")
        while lost := [
            node for node in rest if used(node) & gone or is_private(ast.unparse(node), self.public)
        ]:
            for node in lost:
                gone |= bound(node)
                rest.remove(node)
                replace(node, "")
        file.write_text("\n".join(lines), "utf-8")
        return gone

    def is_lost(self, node: ast.Import | ast.ImportFrom, name: str) -> bool:
        if isinstance(node, ast.Import):
            return is_private(name, self.public)
        return is_private(f"{node.module}.{name}", self.public) or name in self.prune(
            self.tests / f"{node.module}.py"
        )
