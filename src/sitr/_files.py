"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from pathlib import Path

_MOST_LINKS = 40  # as Linux follows


def _descriptor_named(path: Path) -> int | None:
    """Return the open file that a name such as /dev/stdout stands for."""
    folders = Path("/dev/fd").resolve(), Path("/proc/self/fd").resolve()
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    content = text.encode()
    if (descriptor := _descriptor_named(Path(path))) is not None:
        # Opened again by name, a file that the shell appends to would be emptied or replaced.
        print(end="", flush=True)
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content)
        return
    if Path(path).exists() and not Path(path).is_file():
        Path(path).write_bytes(content)  # A pipe or a device must not be replaced.
        return
    target = Path(path).resolve()
    draft = target.with_name(f".sitr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
