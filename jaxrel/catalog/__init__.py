"""Problems with known answers. Each function returns a `problem`, its `pf` and its `source`."""

from jaxrel.catalog.analytic import four_branch, hat, island, linear_rs, plane, rare_four_branch
from jaxrel.catalog.building import frame
from jaxrel.catalog.entry import Entry, LoadEntry
from jaxrel.catalog.noise import noise_level, noisy_four_branch, noisy_frame, noisy_hat, noisy_rs
from jaxrel.catalog.shapes import bimodal, skewed
from jaxrel.catalog.structural import (
    ar_bs,
    oscillator,
    stochastic_beam,
    stochastic_rs,
    stochastic_rs_2024,
)
from jaxrel.catalog.turbine import wind_turbine

__all__ = [
    "Entry",
    "LoadEntry",
    "ar_bs",
    "bimodal",
    "four_branch",
    "frame",
    "hat",
    "island",
    "linear_rs",
    "noise_level",
    "noisy_four_branch",
    "noisy_frame",
    "noisy_hat",
    "noisy_rs",
    "oscillator",
    "plane",
    "rare_four_branch",
    "skewed",
    "stochastic_beam",
    "stochastic_rs",
    "stochastic_rs_2024",
    "wind_turbine",
]
