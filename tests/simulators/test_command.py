import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.simulators.templates import filled


def printed(folder):
    return float((folder / "stdout.txt").read_text())


def python(script, *args, parse=printed, **settings):
    return rel.Command([sys.executable, "-S", "-c", script, *args], parse=parse, **settings)


def test_templates_keep_every_digit_and_every_other_byte(tmp_path):
    (tmp_path / "deck").write_bytes(b"\xb5 {a} $x\r\n{{a}}|{{ a:8.2e }}|{{q[1]}}|{{q}}|{{seed}}")
    (tmp_path / "mesh").write_text("7")
    files = {"templates": {"in/deck": tmp_path / "deck"}, "copy": [tmp_path / "mesh"]}
    command = python("print(open('mesh').read())", folder=tmp_path / "runs", keep=True, **files)
    assert command({"a": 0.1 + 0.2, "q": np.array([1.5, -2.0])}, 11) == 7
    (written,) = tmp_path.glob("runs/*/in/deck")
    assert written.read_bytes() == b"\xb5 {a} $x\r\n0.30000000000000004|3.00e-01|-2.0|1.5 -2.0|11"


def test_no_shell_reads_the_arguments_and_a_good_run_leaves_nothing(tmp_path):
    text = "$HOME; echo * > {{a}}"
    command = python("import sys; print(len(sys.argv[1]))", text, folder=tmp_path)
    assert command({"a": 1.0}) == len(text) - 2 and not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "script, message",
    [
        ("raise SystemExit('no convergence')", "status 1: no convergence"),
        ("print('***')", "parse raised ValueError"),
        ("print('nan')", "NaN"),
    ],
)
def test_a_failed_run_keeps_its_folder(script, message, tmp_path):
    with pytest.raises(RuntimeError, match=message) as caught:
        python(script, folder=tmp_path)({"a": 2.0})
    (folder,) = tmp_path.iterdir()
    assert str(folder) in str(caught.value)
    assert json.loads((folder / "point.json").read_text()) == {"a": 2.0}


def test_the_time_limit_ends_a_run_and_its_children(tmp_path):
    child = "import time\nwhile True: print(1, flush=True); time.sleep(0.01)"
    script = "import subprocess, sys; subprocess.run([sys.executable, '-S', '-c', sys.argv[1]])"
    with pytest.raises(TimeoutError, match=r"more than 0\.5 s"):
        python(script, child, timeout=0.5, folder=tmp_path)({})
    (output,) = tmp_path.glob("*/stdout.txt")
    size = output.stat().st_size
    time.sleep(0.2)
    assert output.stat().st_size == size


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda **k: python("{{typo}}", **k), r"typo.*names are \['a'\]"),
        (lambda **k: python("{{a:d}}", **k), "Cannot fill in"),
        (lambda **k: python("", parse=str, **k), "one real number"),
        (lambda **k: rel.Command(["no-such-solver"], parse=printed, **k), "Cannot start"),
    ],
)
def test_a_mistake_in_the_setup_is_an_error_and_no_crashed_run(make, message, tmp_path):
    with pytest.raises(Exception, match=message):
        rel.BlackBox(make(folder=tmp_path))({"a": 1.0}).block_until_ready()


def test_a_journal_notices_a_changed_command_inside_a_function(tmp_path):
    def box(text="{{a}}", script="print(1)", mesh="coarse"):
        (tmp_path / "mesh").write_text(mesh)
        solver = python(script, templates={"in": text}, copy=[tmp_path / "mesh"])
        return rel.BlackBox(lambda x: 3 - solver(x), journal=tmp_path / "j")

    assert box()({"a": 1.0}) == box()({"a": 1.0}) == 2
    for change in ({"text": "2 {{a}}"}, {"script": "print(2)"}, {"mesh": "fine"}):
        with pytest.raises(ValueError, match="other templates, arguments or files"):
            box(**change)


@pytest.mark.parametrize(
    "args, settings, message",
    [
        ("solver in.txt", {}, "must be a list"),
        (["solver"], {"timeout": 0}, "timeout"),
        (["solver"], {"templates": {"../in": ""}}, "inside the run's folder"),
        (["solver"], {"templates": {"in": __file__}}, "Pass Path"),
        (["solver"], {"templates": {"in": "mistyped.inp"}}, "Pass Path"),
        (["solver"], {"copy": [__file__, __file__]}, "two files named"),
        (["solver"], {"copy": [Path("no-such-mesh")]}, "do not exist"),
    ],
)
def test_bad_arguments(args, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.Command(args, parse=printed, **settings)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_template_in_a_wide_encoding_is_filled(encoding, tmp_path):
    (tmp_path / "deck").write_bytes("µ = {{a}}\r\n".encode(encoding))
    files = {"templates": {"deck": tmp_path / "deck"}, "folder": tmp_path / "runs", "keep": True}
    python("print(0)", **files)({"a": 1.5})
    assert next(tmp_path.glob("runs/*/deck")).read_bytes() == "µ = 1.5\r\n".encode(encoding)


@pytest.mark.parametrize(
    "style, value, text",
    [
        ("", 1e-5, "1.0e-05"),
        (":8g", 5.0, "      5."),
        (":<8g", 1e-5, "1.e-05  "),
        (":4.0f", 12.0, "  12"),
        (":8.3f", 123456.789, "123456.8"),
        (":10", 0.1 + 0.2, "       0.3"),
        (":11.4e", -1.2341e100, "-1.234e+100"),
        (":4.2f", -1.25, "-1.25"),
        (":8.3e", -1.234e-5, "-1.234e-05"),
    ],
)
def test_a_number_has_a_decimal_point_and_stays_in_its_columns(style, value, text):
    assert filled(f"|{{{{a{style}}}}}|", {"a": value}) == f"|{text}|"


def test_a_number_that_cannot_fit_its_columns_is_refused():
    with pytest.raises(ValueError, match="does not fit 6 places"):
        filled("{{a:6.1f}}", {"a": -1.23456e12})
    assert filled("{{a:6.1f}}, 2", {"a": -123456.0}) == "-123456.0, 2"
