"""What a program can name in the installed sitr. Run this file to record a release's."""

import dataclasses
import inspect
import json
import tempfile
from importlib import import_module

import pandas as pd

import sitr

MODULES = ["", "cli", "datasets", "estimators", "exceptions", "inference", "interop.econml"]
MODULES += ["metrics", "plot", "report", "smoothing"]


def arguments(function):
    """Return those that may be given by position, and those that need their name."""
    found = {"positional": [], "keyword": []}
    for own in inspect.signature(function).parameters.values():
        kind = "keyword" if own.kind is own.KEYWORD_ONLY else "positional"
        found[kind].append(own.name + ("" if own.default is own.empty else f"={own.default!r}"))
    return found


def members(name, kind):
    """A result is made by sitr, so only an estimator's constructor counts."""
    found = {name: arguments(kind) if hasattr(kind, "fit") else None}
    fields = (
        [own.name for own in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    ours = [own for base in kind.__mro__ if "sitr" in base.__module__ for own in vars(base)]
    for own in sorted({*fields, *ours}):
        if not own.startswith(("_", "set_")):  # scikit-learn makes the set_..._request methods.
            value = inspect.getattr_static(kind, own, None)
            found[f"{name}.{own}"] = arguments(value) if inspect.isfunction(value) else None
    return found


def names():
    found = {}
    for module in (import_module(f"sitr.{own}".rstrip(".")) for own in MODULES):
        for own in module.__all__:
            name, value = f"{module.__name__}.{own}", getattr(module, own)
            if inspect.isclass(value):
                found |= members(name, value)
            else:
                found[name] = arguments(value) if callable(value) else None
    return found


def attributes():
    """Return those that a fit, or loading a rule, sets."""
    trial = sitr.datasets.simulate("sim3", 200, 0)
    X = pd.DataFrame(trial.X, columns=["a", "b"])
    model = sitr.SingleIndexEffect().fit(X, trial.y, trial.treatment)
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/rule.json")
        rule = sitr.load(f"{folder}/rule.json")
    cate = import_module("sitr.interop.econml").SingleIndexCate()
    cate.fit(trial.y, trial.treatment, X=X)
    multi = sitr.MultiIndexEffect().fit(X, trial.y, trial.treatment)
    fitted = model, multi, rule, cate, sitr.SingleIndexRegressor().fit(X, trial.y)
    return {
        f"a fitted {type(each).__name__}.{own}": None
        for each in fitted
        for own in sorted(vars(each))
        if not own.startswith("_")
    }


def flags():
    parser = import_module("sitr.cli._main")._make_parser()
    commands = parser._subparsers._group_actions[0].choices
    return {
        f"sitr {name}": {
            "positional": [own.dest for own in command._actions if not own.option_strings],
            "keyword": [
                flag + ("" if own.required else f"={own.default!r}")
                for own in command._actions
                for flag in own.option_strings
            ],
        }
        for name, command in commands.items()
    }


def interface():
    return names() | attributes() | flags()


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
