"""Marks of missing values in synthetic tables, and ties that are none."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.distributions.marks import likely_marks

RNG = np.random.default_rng(0)
HEIGHTS, WINDS = RNG.lognormal(0.5, 0.6, 200).round(2), RNG.weibull(2, 200).round(3) * 9
ROWS = [3, 50, 51, 120]


def marked(values, mark, rows=ROWS):
    return np.where(np.isin(np.arange(len(values)), rows), mark, values)


def written(path, above="", sep=",", **columns):
    path.write_text(above + pd.DataFrame(columns).to_csv(index=False, sep=sep))
    return path


@pytest.mark.parametrize("mark", [99, 99.9, 999, 9999, -1, -9, -999.9, -9999, 1e30, 32767, 555])
def test_a_likely_mark_is_named_with_its_rows(mark, tmp_path):
    path = written(tmp_path / "t", wind=WINDS, height=marked(HEIGHTS, mark))
    with pytest.warns(rel.ReliabilityWarning, match=r"'height' has .* 4 rows \(5, 52, 53, 122\)"):
        assert rel.read_table(path)["height"][3] == mark
    assert rel.read_table(path, missing=[])["height"][3] == mark
    np.testing.assert_array_equal(
        rel.read_table(path, missing=mark)["height"], marked(HEIGHTS, np.nan)
    )


def test_a_lone_mark_and_two_marks_in_one_column():
    assert likely_marks(marked(HEIGHTS, -9999, [7])) == [-9999]
    assert likely_marks(marked(marked(HEIGHTS, 99), 999, [7, 8])) == [999, 99]
    assert likely_marks(marked(marked(HEIGHTS, -1), 9999, [7, 8])) == [9999, -1]


@pytest.mark.parametrize(
    "values",
    [
        np.maximum(WINDS - 8, 0),
        np.minimum(HEIGHTS, 3.0),
        np.minimum(60 + 4 * WINDS, 99).round(),
        np.maximum(WINDS - 8, -1),
        np.maximum(WINDS.round() - 4, -1),
        marked(999 + 2 * WINDS, 999).round(1),
        np.resize([-1.0, 0.0, 1.0], 200),
        np.resize([1.0, 2.0, 5.0, 1000.0], 200),
        marked(WINDS, 90.0),
    ],
    ids=["rain", "limiter", "percent", "floor", "whole", "pressure", "coded", "levels", "parked"],
)
def test_real_ties_are_no_marks(values):
    assert likely_marks(values) == []


def test_the_file_may_declare_its_mark(tmp_path):
    above = "# Missing values are -1\n# Missing: 4\n"
    path = written(tmp_path / "t", above, n=np.arange(200), height=marked(HEIGHTS, -1))
    found = rel.read_table(path)
    np.testing.assert_array_equal(found, np.c_[np.arange(200), marked(HEIGHTS, np.nan)])
    assert "column 'height' has no value in 4 rows (7, 54, 55, 124)" in found.attrs["notes"]


@pytest.mark.parametrize("mark", ["99.00", "MM"])
def test_a_buoy_has_marks_of_its_own(mark, tmp_path):
    date = {"#YY": 99, "MM": 1, "DD": 1 + np.arange(200) // 24, "hh": np.arange(200) % 24}
    heights, directions = marked(HEIGHTS.astype(str), mark), np.arange(200)
    path = written(tmp_path / "t", "", " ", **date, WDIR=directions, WVHT=heights, TIDE=mark)
    found = rel.read_table(path)[["WDIR", "WVHT", "TIDE"]]
    assert set(rel.read_table(path)["#YY"]) == {99}
    np.testing.assert_array_equal(found.T, [directions, marked(HEIGHTS, np.nan), WINDS * np.nan])


def test_a_mark_spares_the_columns_in_which_it_is_data(tmp_path):
    cold = np.arange(200) % 9 - 4.0
    path = written(tmp_path / "t", "# missing = -1\n", cold=cold, height=marked(HEIGHTS, -1))
    for missing in (None, {"height": -1}):
        found = rel.read_table(path, missing=missing)
        np.testing.assert_array_equal(found.T, [cold, marked(HEIGHTS, np.nan)])
    assert rel.read_table(path, missing=[]).notna().all(axis=None)


def test_texts_as_marks_and_a_bad_one(tmp_path):
    (path := tmp_path / "t").write_text("a;b\n1,5;NA\n;2\n-9,9;3\n4,5;4\n")
    found = rel.read_table(path, missing=["na", "", "-9,9"])
    np.testing.assert_array_equal(found.T, [[1.5, np.nan, np.nan, 4.5], [np.nan, 2, 3, 4]])
    with pytest.raises(TypeError, match="a number, a text or a list"):
        rel.read_table(path, missing=[None])


def crashed(tmp_path):
    path = written(tmp_path / "t", wind=WINDS, factor=marked(HEIGHTS, -1))
    return ["fit", str(path), "--response", "factor", "--below", "0.6", "--json"]


@pytest.mark.parametrize("others", [[], ["--missing", "-9.9e3", "---", "999"]])
def test_the_command_asks_about_a_likely_mark(others, tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(crashed(tmp_path) + others)
    assert "'factor' has -1 in 4 rows (5, 52, 53, 122)" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_leaves_out_the_rows_of_a_named_mark(tmp_path, capsys):
    main([*crashed(tmp_path), "--missing", "-1"])
    output = capsys.readouterr()
    found = json.loads(output.out)
    assert (found["rows"], found["observed"]) == (196, np.sum(np.delete(HEIGHTS, ROWS) <= 0.6))
    assert "leaving out 4 of the 200 rows" in output.err
