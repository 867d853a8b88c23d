"""Imports point downward only."""

import ast
import re
from importlib import import_module
from pathlib import Path

import sitr

# From the top. Modules that are not named here are the shared helpers at the bottom.
LAYERS = [
    {"__main__"},
    {"cli", "plot", "metrics"},
    {"report", "interop"},
    {"files"},
    {"inference"},
    {"estimators"},
    {"fitting"},
    {"learners"},
    {"scores"},
    {"nuisance"},
    {"rules", "rows"},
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
    assert ("learners", "trial") in edges
    assert not {(a, b) for a, b in edges if depth(b) < depth(a)}


def test_dataframes_stop_at_the_edge():
    users = {owner for owner, name in imports() if name[0] in ("narwhals", "pandas", "polars")}
    assert users == {"trial"}


def test_only_the_commands_know_of_their_arguments():
    assert {owner for owner, name in imports() if name[0] == "argparse"} == {"cli"}


def core_files_with(pattern):
    """The core is all but the packages that read a trial, hold its rows or show its results."""
    edge = {"scores", "rows", "trial", "files", "cli", "report", "interop"}
    paths = [path.relative_to(ROOT) for path in ROOT.rglob("*.py")]
    core = [path for path in paths if path.parts[0] not in edge]
    return {path.as_posix() for path in core if re.search(pattern, (ROOT / path).read_text())}


def test_one_module_asks_how_large_a_trial_is_or_where_its_rows_are():
    pattern = r"SMALL_ROWS|PARTITIONED|DaskRows|\.partitioned\b|\.formula\b"
    assert core_files_with(pattern) == {"_sizes.py"}


def test_only_public_signatures_and_the_saved_rule_name_a_scores_column():
    assert core_files_with("exposure") == {
        "estimators/_estimator.py",
        "inference/_decisions.py",
        "inference/_validate.py",
        "rules/_save.py",
    }


def report_may_import(module, name):
    if module in ("sitr.estimators", "sitr.inference"):
        return name in import_module(module).__all__
    if module.startswith("sitr.inference._reporting."):  # but not what that has itself imported
        return getattr(getattr(import_module(module), name), "__module__", None) == module
    words_a_result = (module, name) == ("sitr.inference._ranking", "ranking_verdict")
    return words_a_result or module.startswith(("sitr._", "sitr.report"))


def test_the_report_imports_only_results():
    names = {
        (".".join(name[:-1]), name[-1])
        for owner, name in imports()
        if owner in ("report", "plot") and name[0] == "sitr"
    }
    assert ("sitr.inference", "average_effect") in names
    assert not {name for name in names if not report_may_import(*name)}


def test_the_report_reads_no_private_attribute():
    paths = [ROOT / "plot.py", *(ROOT / "report").rglob("*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert "arms_" in names
    assert not {name for name in names if name.startswith("_")}


def test_the_package_ships_its_types():
    for name in ("py.typed", "smoothing/_sitr_cpp.pyi", "smoothing/_sitr_cython.pyi"):
        assert (ROOT / name).is_file()
