import json
import re

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.cli import main


def test_the_demo_prints_pf_and_its_derivative_beside_the_exact_values(capsys):
    main(["demo"])
    output = capsys.readouterr().out
    for name, reference in [("Pf", 3.15383e-3), (r"dPf/d\(mean of R\)", -6.7053e-3)]:
        found, exact = map(float, re.search(rf"^{name} +(\S+e\S+) +(\S+)", output, re.M).groups())
        assert exact == pytest.approx(reference, rel=1e-4)
        # Counting failures among the same 5,000 runs has a standard error of 25%.
        assert found == pytest.approx(reference, rel=0.25)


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


def test_fit_reports_saves_and_draws(runs, capsys, tmp_path):
    main([*runs, "--below", "-2e0", "--json", "--save", "model", "--plot", "fit.png"])
    report = json.loads(capsys.readouterr().out)
    assert report["inputs"] == ["wind"]
    assert report["left_out"] == {"Nr": "an id", "mesh": "constant", "name": "an id"}
    exact = stats.norm.cdf(-3 / 4.25**0.5)
    assert abs(report["pf"] - exact) < 4 * np.sqrt(exact / 400)
    assert report["model"] == max(report["scores"], key=report["scores"].get)
    assert report["model"] in str(rel.load("model"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    main([*runs, "--below", "-2", "--inputs", "wind", "mesh"])
    output = capsys.readouterr().out
    assert f"Pf = {report['pf']:.3e} (95% interval" in output and "90% band covers" in output
    assert "Left out: mesh (constant)" in output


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
        (["--above", "1", "--decimal", "."], "row 2, column 'wind'"),
    ],
)
def test_an_error_is_one_line(runs, more, message, capsys):
    with pytest.raises(SystemExit) as ended:
        main(runs + more)
    output = capsys.readouterr()
    assert ended.value.code and not output.out
    assert message in output.err and output.err.count("\n") == 1
