"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_MOST_LINKS = 40  # symbolic links that are followed, as in Linux
_IN_MEMORY = 2**24  # bytes: most trials then need no temporary folder


def _descriptor_named(path: Path) -> int | None:
    """Return the file descriptor that a name such as /dev/stdout refers to, if any."""
    folders = Path("/dev/fd").resolve(), Path("/proc/self/fd").resolve()
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a read-only file, which a rename would replace as long as its folder is writable."""
    if os.path.isfile(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise PermissionError(errno.EACCES, "the file is read-only", os.fspath(path))


class _Stopped(BaseException):
    pass


@contextmanager
def cleaning_up_if_stopped() -> Iterator[None]:
    """On SIGTERM or SIGHUP, run this block's cleanup, and then let the signal end the program."""

    def stop(number: int, frame: object) -> None:
        raise _Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    except _Stopped as stopped:
        if taken:
            signal.signal(number := stopped.args[0], signal.SIG_DFL)
            signal.raise_signal(number)
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def scratch_file() -> IO[bytes]:
    """Return a nameless file, which stays in memory while it is small."""
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a temporary file, whose contents replace `path` only if the block raises no error."""
    descriptor = _descriptor_named(Path(path))
    # A pipe or a device must not be replaced. Nor is a descriptor opened again by name, which would
    # empty a file that the shell appends to.
    if descriptor is not None or (Path(path).exists() and not Path(path).is_file()):
        with scratch_file() as file:
            yield file
            file.seek(0)
            print(end="", flush=True)
            by_name = descriptor is None
            with open(path if descriptor is None else descriptor, "wb", closefd=by_name) as stream:
                shutil.copyfileobj(file, stream)
        return
    target = Path(path).resolve()
    require_writable(path)
    draft = target.with_name(f".sitr-{secrets.token_hex(8)}.tmp")
    with cleaning_up_if_stopped():
        try:
            with draft.open("x+b") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
        finally:
            if draft.exists():
                draft.unlink()


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
