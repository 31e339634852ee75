import json
import re

import numpy as np
import openpyxl
import pytest
from scipy import signal, stats

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.cli.sheets import read_runs


# Counting failures among the emulator's 5,000 runs has a standard error of 25%. The other has 1%.
@pytest.mark.parametrize(
    "more, tolerance", [([], 0.04), pytest.param(["--emulator"], 0.25, marks=pytest.mark.slow)]
)
def test_the_demo_prints_pf_and_its_derivative_beside_the_exact_values(more, tolerance, capsys):
    main(["demo", *more])
    output = capsys.readouterr().out
    for name, reference in [("Pf", 3.15383e-3), (r"dPf/d\(mean of R\)", -6.7053e-3)]:
        found, exact = map(float, re.search(rf"^{name} +(\S+e\S+) +(\S+)", output, re.M).groups())
        assert exact == pytest.approx(reference, rel=1e-4)
        assert found == pytest.approx(reference, rel=tolerance)


def test_a_missing_command_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert "demo" in capsys.readouterr().err


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """A synthetic table, in which the load is normal with mean 1 and variance 4.25."""
    monkeypatch.chdir(tmp_path)
    x, z = np.random.default_rng(0).normal(size=(2, 400)).tolist()
    rows = (f"{i + 1};{x[i]};7;r{i};{1 + 2 * x[i] + z[i] / 2}" for i in range(400))
    text = "\n".join(["Nr; wind ;mesh;name;load", *rows]).replace(".", ",")
    (tmp_path / "runs.csv").write_text(text, "utf-16")
    return ["fit", "runs.csv", "--response", "load"]


@pytest.mark.slow
def test_fit_reports_saves_and_draws(runs, capsys, tmp_path):
    files = ["--save", "model", "--plot", "fit.png", "--report", "fit.html"]
    main([*runs, "--below", "-2e0", "--json", *files])
    output = capsys.readouterr()
    report = json.loads(output.out)
    assert output.err.startswith("jaxrel: fitting an ensemble to 400 rows")
    assert report["inputs"] == ["wind"]
    assert report["left_out"] == {"Nr": "an id", "mesh": "constant", "name": "an id"}
    exact = stats.norm.cdf(-3 / 4.25**0.5)
    assert abs(report["pf"] - exact) < 4 * np.sqrt(exact / 400)
    assert report["model"] == max(report["scores"], key=report["scores"].get)
    assert report["model"] in str(rel.load("model"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "fit.html").read_text("utf-8")
    for text in (f"{report['pf']:.3e}", "at or below -2", "<td>wind</td>", "--seed 0", "<img"):
        assert text in page
    assert "not recorded" not in page
    main([*runs, "--below", "-2", "--inputs", "wind", "mesh"])
    output = capsys.readouterr().out
    assert f"Pf = {report['pf']:.3e} (95% interval" in output and "90% band covers" in output
    assert "Left out: mesh (constant)" in output and "Pf is per row" in output


@pytest.mark.parametrize(
    "more, message",
    [
        ([], "--above --below is required"),
        (["--above", "nan"], "not a number"),
        (["--above", "1", "--response", "lod"], "Did you mean one of ['load']"),
        (["--above", "1", "--response", "name"], "holds text"),
        (["--above", "1", "--inputs", "load"], "is the response"),
        (["--above", "1", "--inputs", "mesh"], "no column is left"),
        (["--above", "1", "--save", "runs.csv"], "would be overwritten"),
        (["--above", "1", "--plot", "no/fit.png"], "folder that exists"),
        (["--above", "1", "--plot", "fit.doc"], "needs an ending"),
        (["--above", "1", "--report", "no/fit.html"], "folder that exists"),
        (["--above", "1", "--report", "fit.pdf"], "needs the ending .html"),
        (["--return-period", "10"], "the time that one row stands for"),
        (["--return-period", "10", "--row-duration", "10"], "not a duration"),
        (["--return-period", "0", "--row-duration", "10min"], "longer than one row"),
        (["--above", "1", "--times", "name"], "row 0 has 'r0'"),
        (["--above", "1", "--groups", "mesh"], "has one value"),
        (["--above", "1", "--groups", "load"], "cannot be the groups"),
        (["--above", "1", "--decimal", "."], "row 2, column 'wind'"),
    ],
)
def test_an_error_is_one_line(runs, more, message, capsys):
    with pytest.raises(SystemExit) as ended:
        main(runs + more)
    output = capsys.readouterr()
    assert ended.value.code and not output.out
    assert message in output.err and output.err.count("\n") == 1


@pytest.mark.slow
def test_a_return_period_of_a_record_with_dates_and_gaps(tmp_path, capsys):
    # A synthetic record, every three hours, of 1 + 2 x + z / 2 with a slowly changing z.
    rng = np.random.default_rng(0)
    z = signal.lfilter([0.6], [1, -0.8], rng.normal(size=400))
    x, dates = rng.normal(size=400), np.datetime64("2020-01-01T00") + 3 * np.arange(400)
    dates[200:] += 240
    rows = (
        f"{str(d).replace('T', '-')};{a};{1 + 2 * a + b / 2}"
        for d, a, b in zip(dates, x, z, strict=True)
    )
    (tmp_path / "record.csv").write_text("\n".join(["when;wind;load", *rows]))
    command = ["fit", str(tmp_path / "record.csv"), "--response", "load", "--return-period", "0.01"]
    main([*command, "--json"])
    report = json.loads(capsys.readouterr().out)
    level = report["return_level"]
    assert level["probability"] == pytest.approx(3 / 24 / 3.6525)
    assert (
        level["interval"][0]
        < stats.norm.isf(level["probability"], 1, 4.25**0.5)
        < level["interval"][1]
    )
    assert report["effective_rows"] < 200 and "depend on each other" in report["warnings"][0]
    main([*command, "--times", "when"])
    output = capsys.readouterr()
    value = float(re.search(r"0.01-year level of load: (\S+) \(95%", output.out)[1])
    assert level["interval"][0] < value < level["interval"][1]
    assert "One row of 3 h in 29" in output.out and "Neighbouring" not in output.err


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on these synthetic runs"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path / "runs.xlsx")
    return path / "runs.xlsx"


INPUT_SHEET = [["run", "wind"], *([i, i / 4] for i in range(1, 7))]
OUTPUTS = [[i, i * 1.5, 7.5] for i in range(1, 7)]


@pytest.mark.parametrize("inputs", [[], ["wind"]])
@pytest.mark.parametrize(
    "outputs, way",
    [
        ([["run", "load", "power"], *OUTPUTS[::-1]], "on run"),
        ([["Case ID", "load", "power"], *OUTPUTS[::-1]], "on Case ID"),
        ([["RUN", "load", "power"], *OUTPUTS[::-1], *OUTPUTS], "on RUN"),
        ([["load", "power"], *(row[1:] for row in OUTPUTS)], "row by row"),
        ([["seed", "load", "power"], *([7 - row[0], *row[1:]] for row in OUTPUTS)], "row by row"),
    ],
)
def test_sheets_are_joined_by_their_ids_or_row_by_row(tmp_path, inputs, outputs, way):
    path = workbook(tmp_path, inputs=INPUT_SHEET, outputs=outputs)
    table, joined, _ = read_runs(path, [], ["load"], inputs, header=None)
    assert way in joined and "power" not in table
    np.testing.assert_array_equal(table["load"], 6 * table["wind"])


@pytest.mark.parametrize(
    "outputs, message",
    [
        ([["run", "load", "power"], *OUTPUTS[1:]], "only one of the sheets"),
        ([["run", "load", "power"], *([f"r{i}", a, b] for i, a, b in OUTPUTS)], "only one of"),
        ([["load", "power"], *(row[1:] for row in OUTPUTS[1:])], "cannot be paired"),
        ([["run", "loads", "power"], *OUTPUTS], "Did you mean"),
    ],
)
def test_sheets_that_do_not_match_are_refused(tmp_path, outputs, message):
    with pytest.raises(ValueError, match=message):
        read_runs(workbook(tmp_path, a=INPUT_SHEET, b=outputs), [], ["load"], [], header=None)
