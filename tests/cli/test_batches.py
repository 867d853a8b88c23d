"""`sitr predict` says and writes the same, wherever a file's batches end."""

import codecs
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from trial_files import FRAME

import sitr
from sitr.files import _batches, _sinks, _writing
from sitr.files.text import _text

COVARIATES = ["age", "weight", "site"]
NEW = FRAME[:70][["id", *COVARIATES]]


@pytest.fixture(scope="module")
def rule(tmp_path_factory):
    used, path = FRAME.dropna(subset=["score", "arm"]), tmp_path_factory.mktemp("rule") / "r.json"
    sitr.SingleIndexEffect().fit(used[COVARIATES], used.score, used.arm).save(path)
    return path


@pytest.fixture
def predict(run, rule, monkeypatch):
    """Predict in batches of about 9 rows, unless `whole`."""

    def predict(name, *flags, whole=False):
        with monkeypatch.context() as patched:
            if not whole:
                patched.setattr(_batches, "_BATCH_CELLS", 0)
                patched.setattr(_batches, "_LEAST_ROWS", 9)
                patched.setattr(_text, "_CHUNK", 101)
                patched.setattr(_writing, "_MOVED", 101)
            return run("predict", rule, name, *flags)

    return predict


def changed(frame=NEW, **cells):
    """Return a table in which each named column has other cells, given by row."""
    frame = frame.astype(object)
    for name, by_row in cells.items():
        frame.loc[list(by_row), name] = list(by_row.values())
    return frame


def assert_predicts(out, rule, frame=NEW):
    table = pd.read_csv(io.StringIO(out)).sort_values("id")
    assert table.id.tolist() == frame.id.tolist()
    np.testing.assert_allclose(table["index"], sitr.load(rule).index(frame[COVARIATES]))


def written():
    return Path("out.csv").read_text("utf-8-sig")


def small_files(path):
    Path(path).mkdir()
    for start in range(0, len(NEW), 4):
        part = NEW[start : start + 4].astype({"site": "category"})  # each with its own codes
        part.to_parquet(Path(path, f"{start:02}.parquet"))


WRITERS = {
    "text": lambda path: NEW.to_csv(path, index=False),
    "Windows": lambda path: NEW.to_csv(path, sep=";", decimal=",", encoding="cp1252"),
    "UTF-16": lambda path: NEW.to_csv(path, encoding="utf-16", lineterminator="\r\n"),
    "old Mac lines": lambda path: NEW.to_csv(path, lineterminator="\r"),
    "one row group": lambda path: NEW.set_index("id").to_parquet(path),
    "a range as its index": lambda path: NEW[COVARIATES].rename_axis("id").to_parquet(path),
    "partitions": lambda path: NEW.to_parquet(path, partition_cols=["site"]),
    "small files": small_files,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_batches_give_the_librarys_predictions_and_the_same_bytes(predict, rule, monkeypatch, kind):
    WRITERS[kind]("new")
    whole, sizes, as_csv = predict("new", "--expected", whole=True), [], _sinks.as_csv

    def counted(names, columns, *rest):
        sizes.append(len(columns[0]))
        return as_csv(names, columns, *rest)

    monkeypatch.setattr(_sinks, "as_csv", counted)
    assert predict("new", "--expected") == whole
    assert max(sizes) < len(NEW) / 3
    assert_predicts(whole[1], rule)
    sizes.clear()
    assert predict("new", "--expected", "--output", "out.csv")[0] == 0
    assert (written(), sum(sizes)) == (whole[1], len(NEW))  # so the first draft stood


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="no /dev/fd")
def test_a_pipe_is_read_in_batches(predict, rule):
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "wb") as pipe:
            pipe.write(NEW.to_csv().encode())
        assert_predicts(predict(f"/dev/fd/{reading}")[1], rule)


@pytest.mark.parametrize("flags", [[], ["--output", "out.csv"]])
def test_notes_count_the_whole_file_and_are_said_once(predict, flags):
    frame = changed(
        NEW.assign(note="ok"),
        age={1: 999, 60: 999, 61: None},
        site={2: "Os-lo", 50: "Bern", 69: "Os-lo"},
        note={20: "a\nb", 55: "c\n" * 200},
    )
    Path("t.csv").write_bytes(f"{frame.to_csv(index=False)}\nSource: us\n".encode())
    status, _, err = predict("t.csv", *flags)
    expected = [
        "Text below the table, from row 274, was ignored",
        "2 rows of t.csv have a line break between quotation marks",
        "of 70 rows, were given the trial's average: age 1, weight 3.",
        *["wrote out.csv"] * bool(flags),
        "unseen in training, such as ['Os-lo', 'Bern']",
        "2 of 70 patients have an index well beyond",
    ]
    assert status == 0
    assert all(part in line for part, line in zip(expected, err.splitlines(), strict=True))


def test_the_last_row_can_settle_the_decimal_mark(predict, rule):
    frame = NEW.assign(weight=[*(1.125 + NEW.id[:-1]), 0.5])
    frame.assign(weight=frame.weight.map("{:.3f}".format).str.replace(".", ",")).to_csv("t.csv")
    assert_predicts(predict("t.csv")[1], rule, frame)


@pytest.mark.parametrize(("first", "rest"), [("1.125", "2,5"), ("1,125", "2.5")])
def test_a_draft_is_made_again_if_late_cells_show_a_mark_to_be_for_thousands(
    predict, rule, first, rest
):
    frame, counts = NEW.assign(site="Zürich"), [20, 30, 20]  # No batch has both marks.
    frame.assign(age=np.repeat([first, "", rest], counts)).to_csv("t.csv", sep=";")
    assert predict("t.csv", "--output", "out.csv")[0] == 0
    assert Path("out.csv").read_bytes().count(codecs.BOM_UTF8) == 1
    assert_predicts(written(), rule, frame.assign(age=np.repeat([1125, np.nan, 2.5], counts)))


def test_a_draft_is_made_again_if_a_late_cell_changes_a_level(run, monkeypatch):
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame({"dose": pd.Categorical([1.125, 2.5, 1125] * 99)}), rng.random(297) < 0.5
    y = arm * X.dose.cat.codes + rng.normal(0, 0.1, 297)
    (model := sitr.SingleIndexEffect().fit(X, y, arm)).save("r.json")
    Path("t.csv").write_text("dose|id\n" + "1.125|a\n" * 600 + "2,5|b\n")
    monkeypatch.setattr(_batches, "_BATCH_CELLS", 0)
    monkeypatch.setattr(_batches, "_LEAST_ROWS", 99)
    assert run("predict", "r.json", "t.csv", "--output", "out.csv")[0] == 0
    expected = model.effect(X.iloc[[2] * 600 + [1]])
    np.testing.assert_allclose(pd.read_csv("out.csv").effect, expected)


def test_predicting_imports_no_fitting_library_and_needs_no_pyarrow(predict, rule):
    changed(NEW.assign(note='=a,"b"'), age={3: -1.5}).to_csv("t.csv")
    absent = "sys.modules.update(dict.fromkeys(['pyarrow', 'scipy', 'sklearn']))"
    script = f"import sys; {absent}; from sitr.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "predict", rule, "t.csv", "--output", "out.csv"]
    subprocess.run(command, check=True)
    assert written() == predict("t.csv")[1]


def test_a_late_accent_settles_the_encoding_and_the_byte_order_mark(predict):
    plain = NEW.assign(site="Oslo")
    plain.to_csv("plain.csv", index=False)
    changed(plain, site={50: "Zürich"}).to_csv("t.csv", index=False, encoding="cp1252")
    predict("plain.csv", "--output", "out.csv")
    assert Path("out.csv").read_bytes().startswith(b"id,")
    assert "not UTF-8 (line 52)" in predict("t.csv", "--output", "out.csv")[2]
    shown = predict("t.csv")[1].replace("\n", "\r\n")
    assert Path("out.csv").read_bytes() == codecs.BOM_UTF8 + shown.encode()
    assert shown.splitlines()[51].split(",")[3] == "Zürich"


def test_long_integers_stay_whole_beside_a_null_in_another_batch(predict):
    ids = [*range(2**60, 2**60 + len(NEW) - 1), None]
    pq.write_table(pa.table(NEW[COVARIATES]).add_column(0, "id", pa.array(ids)), "t.parquet")
    shown = [line.split(",")[0] for line in predict("t.parquet")[1].splitlines()[1:]]
    assert shown == [*map(str, ids[:-1]), ""]


@pytest.mark.parametrize(
    ("cells", "tail", "message"),
    [
        ({"age": {65: "old"}}, "", "row 67 holds 'old'"),
        ({"age": {65: "old"}, "weight": {0: "heavy"}}, "", "row 67 holds 'old'"),
        ({"age": {0: "old", 65: "#REF!"}}, "", "row 67, holds the error #REF!"),
        ({"age": dict.fromkeys(range(40), "yes")}, "", "row 2 holds 'yes'"),
        ({"age": {30: "inf", 65: "-inf"}}, "", "2 rows do not (first: row 32, value inf)"),
        ({"weight": {row: f"{row},5" for row in range(25)}}, "", "row 2 holds '0,5'"),
        ({"weight": {row: f"{row},5" for row in range(50)}}, "", "row 52 holds"),
        ({"age": {0: "old"}}, "1,2\n", "row 72, has 2 cells"),
        ({}, "note\n" + "\n" * 999 + "1,2,3,Oslo\n", "row 72, has 1 cells"),
        ({}, '1,2,3,"Oslo\n' + "1,2,3,Oslo\n" * 99, "row 72, has a quotation mark"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_fault_is_named_as_for_the_whole_file_and_nothing_is_shown(predict, cells, tail, message):
    Path("t.csv").write_bytes((changed(**cells).to_csv(index=False) + tail).encode())
    status, out, err = predict("t.csv")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert predict("t.csv", "--output", "out.csv") == (1, "", err)
    assert os.listdir() == ["t.csv"]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failure_half_way_leaves_the_old_output_whole(predict, monkeypatch, failure):
    def first_batch_only(names, *_):
        if names is None:
            raise failure
        return b"new"

    NEW.to_csv("t.csv")
    Path("out.csv").write_text("old")
    monkeypatch.setattr(_sinks, "as_csv", first_batch_only)
    assert predict("t.csv", "--output", "out.csv")[0] != 0
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["out.csv", "t.csv"], "old")


def test_a_last_digit_does_not_show_where_a_batch_ends(run, monkeypatch):
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame(rng.normal(size=(403, 11))).add_prefix("x"), rng.integers(2, size=403)
    sitr.SingleIndexEffect().fit(X, arm * X.sum(axis=1) + rng.normal(size=403), arm).save("r.json")
    X.to_parquet("t.parquet")
    whole = run("predict", "r.json", "t.parquet")
    monkeypatch.setattr(_batches, "_BATCH_CELLS", 0)
    monkeypatch.setattr(_batches, "_LEAST_ROWS", 67)
    assert run("predict", "r.json", "t.parquet") == whole
    run("predict", "r.json", "t.parquet", "--output", "out.csv")
    assert written() == whole[1]


def test_outliers_are_counted_over_all_batches(run, monkeypatch):
    monkeypatch.setattr(_batches, "_BATCH_CELLS", 0)
    monkeypatch.setattr(_batches, "_LEAST_ROWS", 9)
    monkeypatch.setattr(_text, "_CHUNK", 101)
    pd.DataFrame({"age": [50, 60, 999] * 20, "dose": 1}).to_csv("new.csv", index=False)
    rule = Path(__file__).parents[1] / "estimators" / "rules" / "v4-risk.json"
    status, _, said = run("predict", rule, "new.csv")
    assert (status, said.count("treated as missing")) == (0, 1)
    assert "20 of 60 patients have a value of age above 104" in said
