"""`jaxrel fit` on real files, each time in a new process with no cache of compiled code.

    python benchmarks/records.py years sea_states.txt
    python benchmarks/records.py time sea_states.txt hawc2_loads.csv

The files are not part of this project; docs/benchmarks.md says where they are published.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_loads import RESPONSE, THRESHOLD

HEIGHT, LIMIT = "significant wave height (m)", 5.0
SEA = ["--response", HEIGHT, "--above", str(LIMIT)]


def command(table: pd.DataFrame, options: list[str], cold: bool) -> tuple[Any, float, float]:
    """The report, the seconds and the peak memory in MiB."""
    environment = {k: v for k, v in os.environ.items() if not (cold and "CACHE_DIR" in k)}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "runs.csv", index=False)
        words, start = [sys.executable, "-m", "jaxrel", "fit", path, "--json"], time.perf_counter()
        pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "env": environment}
        with subprocess.Popen(words + options, **pipes) as process:
            report, usage = json.loads(process.stdout.read()), os.wait4(process.pid, 0)[2]
    return report, time.perf_counter() - start, usage.ru_maxrss / 1024


def years(path: str) -> None:
    """Fit each year of a buoy's records, with no word of their dependence."""
    table = pd.read_csv(path, sep=";", skipinitialspace=True)
    share = np.mean(table[HEIGHT] >= LIMIT)
    print(f"Of all rows, {share:.3g} reach {LIMIT:g} m")
    for year, rows in [*table.groupby(table.iloc[:, 0].str[:4]), ("All", table)]:
        report = command(rows, [*SEA, "--return-period", "10"], cold=False)[0]
        (low, high), level = report["interval"], report["return_level"]
        print(
            f"{year}: Pf {report['pf']:.2g} ({low:.2g} to {high:.2g}), {report['status']}, covers: "
            f"{low <= share <= high}; 10-year level {level['value']:.1f} m "
            f"{np.round(np.array(level['interval'], float), 1)}, {level['status']}; "
            f"{report['effective_rows']:.0f} effective rows",
            flush=True,
        )


def times(sea: str, loads: str) -> None:
    """The larger tables are synthetic: ten copies, each number times 1 + N(0, 0.01)."""
    runs, rng = pd.read_csv(loads, sep=";"), np.random.default_rng(0)
    for name, table, options in (
        (
            "HAWC2",
            runs[[*runs.columns[1:8], RESPONSE]],
            ["--response", RESPONSE, "--above", str(THRESHOLD)],
        ),
        ("Sea states", pd.read_csv(sea, sep=";", skipinitialspace=True), SEA),
    ):
        larger = pd.concat([table.select_dtypes("number")] * 10)
        for rows in (table, larger * (1 + 0.01 * rng.standard_normal(larger.shape))):
            report, seconds, memory = command(rows, options, cold=True)
            print(
                f"{name}, {len(rows):,} rows: {seconds:.0f} s, {memory:.0f} MiB; Pf "
                f"{report['pf']:.3g} {np.round(report['interval'], 5)}, {report['status']}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description="The command on real files.")
    parser.add_argument("study", choices=("years", "time"))
    parser.add_argument("paths", nargs="+")
    arguments = parser.parse_args()
    {"years": years, "time": times}[arguments.study](*arguments.paths)


if __name__ == "__main__":
    main()
