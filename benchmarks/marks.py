"""How often a synthetic table is taken to have marks of missing values, with none and with some.

    python benchmarks/marks.py 1000 500

The arguments are the first seed and the number of tables. Seeds below 1,000 are for development.
"""

import sys

import numpy as np

from jaxrel.distributions.marks import likely_marks


def column(rng: np.random.Generator, n: int) -> np.ndarray:
    """Of one of the kinds that runs and records have, in some unit and with some digits."""
    z, scale = rng.normal(size=n), 10 ** rng.uniform(-2, 4)
    kinds = [
        scale * (z + rng.uniform(-2, 20)),
        scale * np.exp(rng.uniform(0.1, 1.5) * z),
        scale * rng.pareto(rng.uniform(1.5, 5), n),
        scale * rng.gamma(0.7, size=n) * (rng.random(n) < rng.uniform(0.1, 0.7)),
        scale * np.minimum(np.exp(0.4 * z), rng.uniform(1, 2.5)),
        scale * np.clip(rng.weibull(2, n) ** 3 - 0.03, 0, 2),
        np.clip(80 + 15 * z, 0, rng.choice([99, 100])),
        1013 + 9 * z,
        rng.uniform(-1, 8) + 4 * z,
        rng.uniform(0, 360, n),
        rng.poisson(rng.uniform(0.3, 60), n),
        rng.choice(rng.choice([-1, 0, 0.5, 1, 2, 5, 10, 100, 1000], rng.integers(2, 6)), n),
    ]
    values = kinds[rng.integers(len(kinds))].astype(float)
    return values.round(max(int(rng.integers(1, 5) - np.log10(np.abs(values).max() + 1e-9)), 0))


def main(first: int, tables: int) -> None:
    alarms, named, tried = 0, 0, 0
    for seed in range(first, first + tables):
        rng = np.random.default_rng(seed)
        n = int(10 ** rng.uniform(1.5, 4))
        columns = [column(rng, n) for _ in range(rng.integers(2, 12))]
        if found := [marks for values in columns if (marks := likely_marks(values))]:
            alarms += 1
            print(seed, "false alarm", found)
        values, mark = columns[0], rng.choice([99, 999, 9999, -9, -99.9, -999, -9999, -1])
        # A mark is chosen to lie where no data can.
        if (mark < 0 <= values.min()) or abs(mark) > 3 * np.abs(values).max():
            values[rng.choice(n, max(int(n * 10 ** rng.uniform(-2.5, -0.7)), 2), False)] = mark
            tried, named = tried + 1, named + (mark in likely_marks(values))
            if mark not in likely_marks(values):
                print(seed, "missed", mark, "beside", np.unique(values)[:5])
    print(f"{alarms} of {tables} clean tables raise an alarm. {named} of {tried} marks are named.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
