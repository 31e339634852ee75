"""Long tables, workbooks as other programs write them, and seeded damage to every kind of file."""

import contextlib
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel.io import body, sources
from jaxrel.simulators.templates import SetupError, decoded, filled

ROWS = 1500
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2)) * [1.0, 1e5]
LINES = ["n,case,a,b", *(f"{i},run {i},{a!r},{b!r}" for i, (a, b) in enumerate(VALUES.tolist()))]
PLAIN = "\n".join(LINES) + "\n"
FORMS = {
    "plain": PLAIN,
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "spaces": PLAIN.replace("run ", "run_").replace(",", "  "),
    "a last delimiter": PLAIN.replace("\n", ",\n"),
}
FORMS["quoted"] = pd.read_csv(io.StringIO(PLAIN), dtype=str).to_csv(index=False, quoting=1)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK", 2**13)


def outcome(path, **options):
    try:
        return rel.read_table(path, **options).to_dict("list")
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("form", FORMS)
def test_the_bulk_of_a_table_is_read_by_pandas_to_the_last_digit(form, tmp_path, monkeypatch):
    taken, add_block = [], body.add_block
    monkeypatch.setattr(body, "add_block", lambda *a: taken.append(add_block(*a)) or taken[-1])
    (tmp_path / "t").write_bytes(FORMS[form].encode())
    found = rel.read_table(tmp_path / "t")
    np.testing.assert_array_equal(found[["a", "b"]], VALUES)
    assert found["n"].tolist() == list(range(ROWS)) and len(taken) > 2 and all(taken)


@pytest.mark.slow
def test_damage_far_down_gives_what_reading_each_cell_gives(tmp_path, monkeypatch):
    rng, path = np.random.default_rng(1), tmp_path / "t"
    pieces = [
        *",;.\"' \t\n\r#e-_\0\u00a0\u2212",
        "",
        "nan",
        "inf",
        "1e999",
        "\n,,,\n",
        "\n# x\n",
        "Total",
    ]
    for _ in range(120):
        text = FORMS[rng.choice(list(FORMS))]
        place = rng.integers(len(text) * 0.6, len(text))
        text = text[:place] + rng.choice(pieces) + text[place + rng.choice([0, 1, 20]) :]
        path.write_bytes(text.encode())
        columns = [None, ["a"], ["n"], ["case", "b"]][rng.integers(4)]
        quick = outcome(path, columns=columns)
        with monkeypatch.context() as patch:
            patch.setattr(body, "add_block", lambda *_: False)
            assert quick == outcome(path, columns=columns), text[place - 40 : place + 40]


def workbook(path, edit=lambda name, content: content):
    book = openpyxl.Workbook()
    book.active.append(["a", "b", "twice"])
    for row in range(2, 12):
        book.active.append([row / 4, row**2, f"=A{row}*2"])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, edit(name, old.read(name).replace(b"<v></v>", b"<v />")))
    return path


@pytest.mark.parametrize("saved", [b"<v />", b"<v>0</v>"], ids=["no value", "a zero for each"])
def test_formulas_that_were_never_calculated_are_named(saved, tmp_path):
    path = workbook(tmp_path / "t", lambda _, content: content.replace(b"<v />", saved))
    assert "row 2, column 'twice' is a formula with no saved value" in outcome(path)
    assert outcome(path, columns=["a"])["a"][0] == 0.5


def test_a_strict_workbook_with_calculated_formulas(tmp_path):
    def strict(name, content):
        usual = b"http://schemas.openxmlformats.org/%s/2006/"
        for part in (b"spreadsheetml", b"officeDocument"):
            kind = b"main" if part == b"spreadsheetml" else b"relationships"
            content = content.replace(
                usual % part + kind, b"http://purl.oclc.org/ooxml/%s/%s" % (part, kind)
            )
        return content.replace(b"<v />", b"<v>7</v>")

    assert outcome(workbook(tmp_path / "t", strict))["twice"] == [7] * 10


def damaged(data, rng):
    place = rng.integers(len(data))
    return data[:place] + rng.bytes(rng.integers(3)) + data[place + rng.integers(3) :]


def with_a_damaged_member(data, rng):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        victim = rng.choice(old.namelist()[:12])
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == victim else old.read(name))
    return file.getvalue()


def test_damaged_files_give_only_errors_that_name_the_file(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "damaged"
    saved = (Path(__file__).parent / "version_1" / "inputs.jaxrel").read_bytes()
    book, refusals = workbook(tmp_path / "t").read_bytes(), 0
    cases = [(rel.load, saved), (lambda path: rel.read_table(path, columns=["a"]), book)]
    for read, data in cases * 100:
        path.write_bytes((damaged, with_a_damaged_member)[rng.integers(2)](data, rng))
        try:
            read(path)
        except ValueError as error:
            refusals += 1
            assert str(path) in str(error)
    assert refusals > 100


def test_a_damaged_template_is_filled_or_is_a_setup_error():
    rng, point = np.random.default_rng(3), {"a": -1e-5, "q": [1.5, 2e20], "seed": 12345}
    pieces = [*"{}[]:,.0123456789eEfgd%<>^=+- #_*\n", "99999999999999999999"]
    filled_in = 0
    for _ in range(3000):
        field = list(rng.choice(["a", "a:10.3e", "q[1]:<8.2f", "q:12", "seed:6d"]))
        for _ in range(rng.integers(3)):
            field.insert(rng.integers(len(field) + 1), rng.choice(pieces))
        text = decoded(("x = {{" + "".join(field) + "}}").encode(rng.choice(["utf-8", "utf-16"])))[
            0
        ]
        with contextlib.suppress(SetupError):
            filled_in += len(filled(text, point)) < 1000
    assert filled_in > 1000
