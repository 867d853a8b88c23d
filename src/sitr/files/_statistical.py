"""Reading SAS, Stata and SPSS files, through pyreadstat."""

import datetime
import mmap
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitr._atomic import cleaning_up_if_stopped
from sitr._extras import import_extra
from sitr.files._options import ReadOptions
from sitr.files._sheet import Sheet, Unreadable, fold, require_narrow

_READERS = {
    "xpt": "read_xport",
    "sas7bdat": "read_sas7bdat",
    "dta": "read_dta",
    "sav": "read_sav",
    "zsav": "read_sav",
    "por": "read_por",
}
_DAY = 86_400  # seconds
_RECORD = 80  # bytes, in which a transport file is laid out


def _headers(content: mmap.mmap, kind: bytes) -> list[int]:
    found = re.finditer(re.escape(b"HEADER RECORD*******" + kind), content)
    return [match.start() for match in found if match.start() % _RECORD == 0]


def _one_member(path: Path, chosen: str | None, scratch: Path) -> Path:
    """Return a transport file of one data set. pyreadstat would read the next one as its rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(starts := _headers(content, b"MEMB")) < 2:
            return path
        width = 8 if content[20:27] == b"LIBRARY" else 32
        places = [start + 2 * _RECORD + 8 for start in starts]
        names = [content[at : at + width].decode("latin-1").strip() for at in places]
        if chosen is None or fold(chosen) not in map(fold, names):
            raise Unreadable(f"{path.name} has several members, {names}; choose one with --sheet")
        j = list(map(fold, names)).index(fold(chosen))
        scratch.write_bytes(
            content[: starts[0]] + content[starts[j] : [*starts, len(content)][j + 1]]
        )
    return scratch


def _is_whole(path: Path, kind: str, meta: Any) -> bool:
    """Whether a file is complete, which pyreadstat does not check.

    A Stata file's value labels follow its rows, so it can be cut off and still have every row.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if kind == "dta":
            return content[:1] != b"<" or content.rfind(b"</stata_dta>") >= 0
        if kind == "por":  # Like a transport file, it does not count its rows, but is padded.
            return content[-2 * _RECORD :].rstrip().endswith(b"Z")
        data = len(content) - _headers(content, b"OBS")[0] - _RECORD
        spare = data % max(1, sum(meta.variable_storage_width.values()))
        blank = spare < _RECORD and not content[len(content) - spare :].strip(b" \0")
        return blank and len(content) % _RECORD == 0


def _read(read: Any, path: Path, encoding: str | None, notes: list[str], **options: Any) -> Any:
    try:
        return read(str(path), **({"encoding": encoding} if encoding else {}), **options)
    except Exception as error:
        undecoded = isinstance(error, UnicodeDecodeError) or "byte sequence" in str(error)
        if encoding or not undecoded or read.__name__ == "read_por":
            raise
    notes.append(f"{path.name} is not UTF-8, so it was read as Windows-1252.")
    return read(str(path), encoding="WINDOWS-1252", **options)


def _convert(read: Callable[..., Any], frame: Any, names: list[str], notes: list[str]) -> None:
    """Read these columns again as dates, bisecting to skip any with a date out of range."""
    try:
        frame[names] = read(usecols=names)[0][names]
    except (OverflowError, ValueError):
        if len(names) == 1:
            notes.append(f"{names[0]} has a date that is out of range, so it is read as numbers.")
        for half in (names[::2], names[1::2]) if len(names) > 1 else ():
            _convert(read, frame, half, notes)


def _with_dates(read: Callable[..., Any], kind: str, notes: list[str]) -> Any:
    """Read a file with pyreadstat's dates and times, where those are right.

    It converts only the commonest formats. Months and quarters stay numbers, in their own units.
    """
    raw = partial(read, disable_datetime_conversion=True)
    try:
        frame, meta = read()
    except (OverflowError, ValueError):
        frame, meta = raw()
        _convert(read, frame, list(frame.select_dtypes("number")), notes)
    # pyreadstat reads a duration as a time of day, which is wrong outside 0 to 24 hours. Those
    # columns are read again as seconds. Stata's really are times of day.
    texts = [] if kind == "dta" else frame.select_dtypes(object).items()
    times = [
        name for name, cells in texts if any(type(c) is datetime.time for c in cells.dropna()[:1])
    ]
    for name, seconds in raw(usecols=times)[0].items() if times else ():
        if ((seconds < 0) | (seconds >= _DAY)).any():
            frame[name] = np.array([None if s != s else datetime.timedelta(0, s) for s in seconds])
    return frame, meta


def _bare(sas_format: str) -> str:
    """Drop a format's width, as from ARMF8. Its own name never ends in a digit."""
    return sas_format.upper().rstrip("0123456789.")


def _catalogue(path: Path, encoding: str | None, notes: list[str]) -> dict[str, dict[Any, str]]:
    """Return the value labels that SAS keeps beside the data, by the name of their format."""
    read = import_extra("pyreadstat", "cli").read_sas7bcat
    formats: dict[str, dict[Any, str]] = {}
    for name in ("formats", path.stem):  # One named after the data overrides the general one.
        for candidate in sorted(path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")):
            if fold(candidate.stem) == fold(name):
                try:
                    formats |= _read(read, candidate, encoding, notes)[1].value_labels
                except Exception as error:
                    notes.append(
                        f"Warning: {candidate.name} is unreadable, so codes have no labels: {error}"
                    )
    return {_bare(name): labels for name, labels in formats.items()}


def read_statistical(path: Path, kind: str, options: ReadOptions) -> Iterator[Sheet]:
    encoding, member = options.encoding, options.sheet
    read, notes = getattr(import_extra("pyreadstat", "cli"), _READERS[kind]), []
    if kind == "por" and encoding:
        encoding = None
        notes = ["A .por file names its own characters, so --encoding was not used."]
    with cleaning_up_if_stopped(), tempfile.TemporaryDirectory() as folder:
        file = _one_member(path, member, Path(folder, "member.xpt")) if kind == "xpt" else path
        meta = _read(read, file, encoding, notes, metadataonly=True)[1]
        require_narrow(len(meta.column_names), path.name)
        if kind in ("xpt", "por", "dta") and not _is_whole(file, kind, meta):
            raise Unreadable(f"{path.name} is cut off: it ends at byte {path.stat().st_size}")
        frame, full = _with_dates(partial(_read, read, file, encoding, notes), kind, notes)
    if len(frame) < (meta.number_rows or 0):
        raise Unreadable(
            f"{path.name} is cut off after {len(frame)} of its {meta.number_rows} rows"
        )
    formats = {name: written or "" for name, written in full.original_variable_types.items()}
    labels = dict(full.variable_value_labels)
    if kind == "dta" and (lost := [name for name in full.variable_to_label if name not in labels]):
        notes.append(f"{path.name} lacks the value labels that it names for {', '.join(lost)}.")
    if kind in ("sas7bdat", "xpt"):
        known = _catalogue(path, encoding, notes)
        labels = {
            name: known[_bare(written)]
            for name, written in formats.items()
            if _bare(written) in known
        }
    yield Sheet(
        path.name,
        list(map(str, frame.columns)),
        [frame.iloc[:, j].to_numpy() for j in range(frame.shape[1])],
        np.arange(len(frame)) + 1,
        labels,
        notes=list(dict.fromkeys(notes)),
    )
