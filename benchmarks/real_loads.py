"""The emulators on real wind turbine loads, with no input distribution given.

    python benchmarks/real_loads.py simulated hawc2_loads.csv
    python benchmarks/real_loads.py measured data_loads_means.csv data_loads_maxs.csv

The files are not part of this project; docs/benchmarks.md says where they are published.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jaxrel as rel

RESPONSE = "Ch 27 Blade1 root moment Mx[kNm] SeqM10"
THRESHOLD = 75_037.0
BLOCK = 1_000
SURROGATES = {"Ensemble": rel.Ensemble(), "GLaM": rel.GLaM(), "SPCE": rel.SPCE()}


def simulated(path: str) -> None:
    """Fit on each block of consecutive rows, and check on all the others."""
    table = pd.read_csv(path, sep=";")
    x, y = table.iloc[:, 1:8], table[RESPONSE]
    print(f"Observed share above {THRESHOLD:,.0f}: {np.mean(y > THRESHOLD):.2%}")
    for name, surrogate in SURROGATES.items():
        probabilities = []
        for block in range(len(y) // BLOCK):
            inside, key = np.arange(len(y)) // BLOCK == block, jax.random.key(block)
            model = rel.fit(surrogate, x[inside], y[inside], key=key)
            bands = model.calibration(x[~inside], y[~inside], levels=[0.9, 0.99]).coverage
            probabilities.append(float(rel.exceedance(model, THRESHOLD, key=key).pf))
            print(
                f"{name} block {block + 1}: 90% and 99% bands cover {bands.round(3)}, score "
                f"{model.score(x[~inside], y[~inside]):.3f}, exceedance {probabilities[-1]:.3%}",
                flush=True,
            )
        print(f"{name} median exceedance: {np.median(probabilities):.3%}")


def measured(means: str, maxima: str) -> None:
    """The 90% band of the largest tower moment against mean wind speed, beside the records."""
    wind, load = pd.read_csv(means)["uWind_80m"], pd.read_csv(maxima)["TB_ForeAft"]
    print(f"Winds {wind.min():.1f} to {wind.max():.1f}, loads {load.min():.0f} to {load.max():.0f}")
    grid = np.linspace(wind.min(), wind.max(), 9)
    for surrogate in SURROGATES.values():
        model = rel.fit(surrogate, {"wind": wind}, load, key=jax.random.key(0))
        (coverage,) = model.calibration({"wind": wind}, load, levels=[0.9]).coverage
        print(f"{model}\n90% band covers {coverage:.1%} of the records")
        print(f"{'wind':>6}{'5%':>9}{'median':>9}{'95%':>9}   records within 1 m/s")
        for speed in [*grid, 1.25 * wind.max()]:
            band = model({"wind": speed}).quantile(np.array([0.05, 0.5, 0.95]))
            near = load[abs(wind - speed) <= 1]
            seen = f"{len(near)}, {near.min():.0f} to {near.max():.0f}" if len(near) else "none"
            print(f"{speed:6.1f}{band[0]:9.0f}{band[1]:9.0f}{band[2]:9.0f}   {seen}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Emulators on real wind turbine loads.")
    parser.add_argument("kind", choices=("simulated", "measured"))
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--only", nargs="+", choices=SURROGATES, default=list(SURROGATES))
    arguments = parser.parse_args()
    for name in SURROGATES.keys() - set(arguments.only):
        del SURROGATES[name]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", rel.ReliabilityWarning)
    {"simulated": simulated, "measured": measured}[arguments.kind](*arguments.paths)


if __name__ == "__main__":
    main()
