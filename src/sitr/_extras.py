"""Importing what an optional extra provides."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.split('.')[0]} is needed for this, and could not be imported. Install sitr's "
            f'{extra} extra: in its source folder, pip install ".[{extra}]"'
        ) from error
