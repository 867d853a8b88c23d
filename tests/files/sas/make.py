"""Writes the SAS files beside it, which the oldest pyreadstat that we allow cannot.

It needs pyreadstat 1.3.8 or later, on Linux, whose writer holds ReadStat's C interface.
"""

import ctypes
import gzip
import sys
from pathlib import Path

import pyreadstat

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))
from trial_files import FRAME  # noqa: E402

ARMS, SITES = {1: "control", 2: "drug"}, {"G": "Genève", "O": "Oslo", "Z": "Zürich"}
coded = FRAME.assign(arm=FRAME.arm.map({v: k for k, v in ARMS.items()}), site=FRAME.site.str[0])
pyreadstat.write_sas7bdat(
    coded, str(HERE / "trial.sas7bdat"), variable_format={"arm": "ARMF8.", "site": "$SITEF1."}
)

lib, pointer = ctypes.CDLL(pyreadstat._readstat_writer.__file__), ctypes.c_void_p
lib.readstat_writer_init.restype = lib.readstat_add_label_set.restype = pointer
content = bytearray()


@ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)
def write(data, size, _):
    content.extend(ctypes.string_at(data, size))
    return size


STRING, DOUBLE = 0, 5
writer = pointer(lib.readstat_writer_init())
lib.readstat_set_data_writer(writer, write)
labels = pointer(lib.readstat_add_label_set(writer, DOUBLE, b"ARMF"))
for code, label in ARMS.items():
    lib.readstat_label_double_value(labels, ctypes.c_double(code), label.encode())
labels = pointer(lib.readstat_add_label_set(writer, STRING, b"$SITEF"))
for code, label in SITES.items():
    lib.readstat_label_string_value(labels, code.encode(), label.encode())
assert lib.readstat_begin_writing_sas7bcat(writer, None) == lib.readstat_end_writing(writer) == 0
(HERE / "formats.sas7bcat").write_bytes(content)
for path in (HERE / "trial.sas7bdat", HERE / "formats.sas7bcat"):  # They are mostly padding.
    path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
