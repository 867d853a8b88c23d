"""Imports point downward only."""

import ast
from pathlib import Path

import sitr

# From the top. Modules that are not named here are the shared helpers at the bottom.
LAYERS = [
    {"__main__"},
    {"cli", "plot", "metrics"},
    {"report", "interop"},
    {"inference"},
    {"estimators"},
    {"selection"},
    {"learners"},
    {"index", "additive"},
    {"nuisance"},
    {"rules", "partitions"},
    {"trial", "_config"},
    {"smoothing"},
    {"datasets"},
]
ROOT = Path(sitr.__file__).parent


def depth(name):
    return next((i for i, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports():
    for path in ROOT.rglob("*.py"):
        owner = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((owner, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((owner, [*node.module.split("."), a.name]) for a in node.names)


def test_imports_point_downward():
    edges = {
        (owner, name[1]) for owner, name in imports() if name[0] == "sitr" and owner != "__init__"
    }
    assert ("index", "trial") in edges
    assert not {(a, b) for a, b in edges if depth(b) < depth(a)}


def test_dataframes_stop_at_the_edge():
    users = {owner for owner, name in imports() if name[0] in ("narwhals", "pandas", "polars")}
    assert users == {"trial"}


def test_the_package_ships_its_types():
    for name in ("py.typed", "smoothing/_sitr_cpp.pyi", "smoothing/_sitr_cython.pyi"):
        assert (ROOT / name).is_file()
