"""Checks on output paths, made before any work is done."""

import os
from pathlib import Path

from sitr._atomic import require_writable


def check_outputs(inputs: list[str], outputs: dict[str, str | None]) -> None:
    """Refuse an output that is an input, another output, or cannot be written."""
    taken = dict.fromkeys(inputs, "an input")
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(name).resolve()
        for other, role in taken.items():
            if Path(other).resolve() in path.parents:
                raise ValueError(f"{flag} {name} would become a part of {role}, {other}")
            both_exist = path.exists() and os.path.exists(other)
            if path == Path(other).resolve() or (both_exist and path.samefile(other)):
                raise ValueError(f"{flag} {name} would overwrite {role}; choose another name")
        if path.is_dir():
            raise ValueError(f"{flag} {name} is a folder; give a file name")
        if not os.path.exists(name) and not os.access(path.parent, os.W_OK):
            raise ValueError(f"{flag} {name}: its folder does not exist, or cannot be written to")
        require_writable(name)
        taken[name] = f"the file for {flag}"
