"""One synthetic table, saved as people save it."""

import numpy as np
import openpyxl
import pytest

import jaxrel as rel
from jaxrel.io import body, cells

NAMES = ["Höhe", "wind speed", "load"]
VALUES = np.random.default_rng(0).normal(size=(30, 3)) * [1.0, 1e-7, 1e5]
PLAIN = "\n".join([",".join(NAMES), *(",".join(map(repr, row)) for row in VALUES.tolist())]) + "\n"
HEAD, BODY = PLAIN.split("\n", 1)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return rel.read_table(tmp_path / "t", **options)

    return read


FORMS = {
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{name: PLAIN.encode(name) for name in ("utf-32-le", "utf-32-be")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted": "".join(f'"{line}"\n' for line in GERMAN.replace(";", '","').splitlines()),
    "hint": "sep=;\n" + GERMAN,
    "spaces": PLAIN.replace(",", " ,\u00a0"),
    "aligned": PLAIN.replace("wind speed", '"wind speed"').replace(",", "   "),
    "title": "Loads, as of March\nRuns,30\n\n" + PLAIN,
    "padded title": "Loads;;\n;;\n" + GERMAN,
    "units": f"{HEAD}\nm,m/s,kN m\n{BODY}",
    "bracketed units": f"{HEAD}\n[-],,[kilonewton]\n{BODY}",
    "empty rows": "\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in PLAIN.splitlines()),
    "comments": f"# A note\n# {HEAD}\n{BODY}# The end\n",
    "a run commented out": f"{HEAD}\n# 9,9,9\n{BODY}# 9,9,9\n",
    "aligned, with comments": f"{HEAD}\n# mesh is fine\n{BODY}# 9,9,9\n# restart here\n".replace(
        "wind speed", '"wind speed"'
    ).replace(",", "  "),
    "a long block of comments": '# Station 12, "upper\n#\n' * 600 + PLAIN.replace(",", "\t"),
    "a long title": "A line of text about station 12\n" * 50 + PLAIN.replace(",", "\t"),
    "formats": f"{HEAD}\n8n,12s,8n\n{BODY}",
    "units and formats": f"{HEAD}\nm,m/s,kilonewton\n,,Max\n{BODY}",
    "units that repeat": f"{HEAD}\nm,fathoms,fathoms\n{BODY}",
    "closing text": PLAIN + "\nThe run ended normally after 12 s.\nEnd\n-----\n",
    "aligned, with closing text": PLAIN.replace("wind speed", '"wind speed"').replace(",", " ")
    + "The run ended normally on 03-Mar-2024 at 10:15:42.\n",
    "minus and Fortran": HEAD + "\n" + BODY.replace("e", "D").replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, read):
    found = read(FORMS[form])
    assert list(found.columns) == NAMES
    np.testing.assert_array_equal(found, VALUES)


def test_random_formats_are_read_exactly_or_refused(read):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        digits, group, german = rng.integers(5), rng.choice(["", ","]), rng.integers(2)
        values = np.round(rng.normal(size=(6, 2)) * 10.0 ** rng.integers(-1, 7, 2), digits)
        text = "".join(f"{a:{group}.{digits}f};{b:{group}.{digits}f}\n" for a, b in values)
        text = "a;b\n" + (text.translate({44: ".", 46: ","}) if german else text)
        np.testing.assert_array_equal(read(text, decimal=".,"[german]), values)
        try:
            np.testing.assert_array_equal(read(text), values)
        except ValueError as error:
            refused += 1
            assert "Name the decimal mark" in str(error)
    assert 0 < refused < 30


def test_units_text_an_index_and_chosen_columns(read):
    text = ",name,Скорость ветра,note\n,,m/s,\n0,a,1.5,\n1,b,2.5,7\n2,c,3.5,check\n"
    found = read(
        text.encode("cp1251"), columns=["index", "Name", "Скорость ветра"], encoding="cp1251"
    )
    assert found.to_numpy().tolist() == [[0, "a", 1.5], [1, "b", 2.5], [2, "c", 3.5]]
    assert found.attrs["units"] == {"Скорость ветра": "m/s"}
    assert read("t\ty\n1\t8.396E+00\n2\t1.250E+01\n")["y"].tolist() == [8.396, 12.5]
    assert read("y\n1,5\n2,25\n3\n")["y"].tolist() == [1.5, 2.25, 3]


def test_what_was_skipped_is_said(read):
    found = read(f"# One\n# Two\n{HEAD}\nm,m/s,kN\n# 9,9,9\n{BODY}\nThat is all.\n")
    assert found.attrs["notes"] == [
        "skipped rows 1 to 2 above the names",
        "skipped row 4 of units or formats: 'm m/s kN'",
        "skipped row 37 of closing text: 'That is all.'",
        "skipped comments in row 5",
    ]


def test_dates_with_no_name_and_names_behind_a_hash(read):
    found = read(",flow\n2015-01-01,7.5\n2015-01-02,3.5\n")
    assert found.to_dict("list") == {"date": ["2015-01-01", "2015-01-02"], "flow": [7.5, 3.5]}
    assert read("#x y\n#m kN\n1 2\n3 4\n", columns=["x"]).attrs["units"] == {"#x": "m"}


@pytest.mark.parametrize("names", ["yr,mo,level", "min,max,avg", "h,mb,load"])
def test_names_under_a_title_as_wide_are_no_units(names, read):
    assert ",".join(read(f"Station,Kiel,daily\n{names}\n{BODY}").columns) == names


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("runs")
    for row in (["Title"], [], NAMES, ["m", "m/s", "kN"], *VALUES.tolist()):
        sheet.append(row)
    book.save(path)
    # A workbook holds 16 digits.
    np.testing.assert_allclose(rel.read_table(path)[NAMES], VALUES, rtol=1e-15)
    book.copy_worksheet(sheet)
    sheet["B9"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(ValueError, match="Name one"):
        rel.read_table(path)
    with pytest.raises(ValueError, match="row 9, column 'wind speed' holds '#DIV/0!'"):
        rel.read_table(path, sheet="runs")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        rel.read_table(path)


@pytest.mark.parametrize(
    "content, message",
    [
        (PLAIN + "1,n/a,3\n", "row 32, column 'wind speed' holds 'n/a'"),
        (f"{HEAD}\n1,n/a,failed\n{BODY}", "row 2, column 'wind speed' holds 'n/a'"),
        (f"{HEAD}\nNaN,NaN,NaN\n{BODY}", "row 2, column 'Höhe' holds 'NaN'"),
        (PLAIN + "1,2\n", "row 32, column 'load' is empty"),
        (PLAIN + "1,2,inf\n", "row 32, column 'load'"),
        (PLAIN + "1,2,1e999\n", "row 32, column 'load'"),
        (PLAIN + "1,2,1_000\n", "row 32, column 'load'"),
        (PLAIN + "1,2,3,5\n", "row 32, column 4"),
        (PLAIN + PLAIN, "row 32, column 'Höhe'"),
        (GERMAN + "1.5;2;3\n", "row 32, column 'Höhe' holds '1.5'"),
        (GERMAN.replace(";", ","), "column 4"),
        ("a;b\n1,234;1\n2,345;2\n", "row 2, column 'a' holds 1,234, whose mark"),
        ("a,b\n5%,1\n7%,2\n", "row 2, column 'a' holds '5%'"),
        ("run,b\nx,1\ny,2\nTotal,3\n", "row 4, 'Total', is a summary"),
        (",run,b\n,x,1\n,y,2\n,Std dev,3\n", "row 4, 'Std dev', is a summary"),
        (PLAIN + "\n" + ",".join(map(str, VALUES.sum(axis=0))), "row 33 is the sum"),
        ('a,b,note\n1,2,\n3,4,"rerun\n5,6,\n7,8,\n', "row 3 has a quotation mark"),
        ('a,note,b\n1,ok,2\n3,",4\n5,",6\n7,ok,8\n', "row 3 has a quotation mark"),
        ("wind speed load\n1.5 2.5\n3.5 4.5\n", "2 cells for 3 names"),
        ("#\ta\tb\n1.5\t2.5\n3.5\t4.5\n", "2 cells for 3 names"),
        (f"{HEAD}\n#DIV/0!,#VALUE!,-inf\n{BODY}", "row 2, column 'Höhe'"),
        (f"{HEAD}\n1,1,-\n{BODY}", "row 2, column 'load'"),
        ('a,b\n1,"2,500"\n2,"3,500"\n', "whose mark"),
        ("a,a\n1,2\n3,4\n", "both column 1 and column 2"),
        (BODY, "no names"),
        ("case,load\nc1,2.5\nc2,3.5\nc3,4.5\nc4,was not run\n", "row 5, column 'load'"),
        ("t,q\n2000-04-07 00:00,2\n2000-04-08 00:00,3\n2000-04-09 00:00,25.3*\n", "row 4"),
        ("a b\n1 2\n3 4\n5 6\n**** ****\n", "row 5"),
        ("load\n1.5\n2.5\n3.5\nwas not run\n", "row 5"),
        ("case,U,load\nc0,-,-\nc1,1,2\nc2,3,4\n", "row 2, column 'U' holds '-'"),
        (f"{PLAIN}The solver was restarted here\n{BODY}", "row 32, column 'wind speed' is empty"),
        (PLAIN + "The last run failed at 12 s\n", "row 32"),
        ("run,load\nCase 1,2.5\nCase 2,3.5\nCase 3,\n", "row 4, column 'load' is empty"),
        ("day,wind\n2020-01-01,calm\n2020-01-02,3\n2020-01-03,4\n", "row 2, .* holds 'calm'"),
        ("wind\ncalm\n3.5\n4.5\n", "row 2 holds 'calm'"),
        (HEAD, "rows of numbers"),
        ("", "rows of numbers"),
        (bytes(range(256)) * 9, "not a table|not text"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    ],
    ids=lambda value: str(value)[-16:],
)
def test_a_fault_is_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_row_that_is_cut_off_is_refused_whichever_columns_are_read(read):
    for text in ("a b c\n1 2 3\n4   6\n7 8 9\n", "a,b,c\n1,2,3\n4,5,6\n7,8"):
        with pytest.raises(ValueError, match="cut off or shifted"):
            read(text, columns=["a", "b"])
    notes = 'a,b,note\n1,2\n3,4,"two\nlines"\n5,6\n'
    assert read(notes, columns=["b"])["b"].tolist() == [2, 4, 6]
    with pytest.raises(TypeError, match="one or more names"):
        read(PLAIN, columns=[0])


def test_a_late_chunk_can_settle_the_decimal_mark(read, monkeypatch):
    monkeypatch.setattr(body, "_CHUNK_CELLS", 4)
    found = read("a;b\n" + "1.250;1\n" * 9 + "2.000;0,5\n")
    assert found["a"].tolist() == [1250] * 9 + [2000]


def test_a_file_past_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is"):
        read(PLAIN)
