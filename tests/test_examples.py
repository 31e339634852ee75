"""The worked example: a separate program, a template, a process pool and a journal."""

import contextlib
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel

STUDY = Path(__file__).parents[1] / "examples" / "cantilever" / "study.py"


@pytest.mark.slow
def test_the_cantilever_study_finds_its_pf(tmp_path):
    run = subprocess.run([sys.executable, STUDY, tmp_path], capture_output=True, text=True)
    assert run.returncode == 0 and not run.stderr, run.stderr
    result = rel.load(tmp_path / "result.jaxrel")
    assert run.stdout.strip() == str(result)

    # The deflection is this times F / E, which is lognormal.
    factor = integrate.quad(lambda arm: 12 * arm**2 / 0.1 / (0.15 + 0.05 * arm) ** 3, 0, 3)[0]
    variances = np.log1p(np.array([0.2, 1.5 / 21]) ** 2)
    median = factor * 2e4 / 2.1e11 * np.exp((variances[1] - variances[0]) / 2)
    exact = stats.norm.sf(np.log(0.012 / median) / np.sqrt(variances.sum()))
    assert result.ok and abs(result.pf / exact - 1) < 4 * result.cov
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.sqlite")) as journal:
        assert journal.execute("SELECT count(*) FROM runs").fetchone() == (result.n_calls,)
    assert not any((tmp_path / "runs").iterdir())
