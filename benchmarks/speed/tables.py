"""`read_table` beside pandas' own reader, on synthetic files of a million rows."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from waits import seconds

import jaxrel as rel


def main() -> None:
    full = pd.DataFrame(np.random.default_rng(0).lognormal(size=(10**6, 6)), columns=list("abcdef"))
    times = pd.date_range("2000", periods=len(full), freq="10min")
    files = {
        "6 columns of 17 digits": (full, {}),
        "6 of 4 decimals": (full.round(4), {}),
        "the same with decimal commas": (full.round(4), {"sep": ";", "decimal": ","}),
        "the same with a counter and times": (full.round(4).assign(n=full.index, t=times), {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        for label, (table, settings) in files.items():
            table.to_csv(path := Path(folder) / "runs.csv", index=False, **settings)
            readers = (rel.read_table, functools.partial(pd.read_csv, **settings))
            ours, peer = (
                min(seconds(functools.partial(read, path)) for _ in range(3)) for read in readers
            )
            print(f"tables           {label:44}{ours:7.2f} s over{peer:6.2f} s{ours / peer:6.1f}")
