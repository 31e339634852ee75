import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrel import catalog
from jaxrel.estimators import MonteCarlo, estimate

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "make, figure, digits",
    [
        (catalog.stochastic_rs, 3.15383e-3, 6),
        (catalog.stochastic_rs_2024, 3.43825e-3, 6),
        (catalog.stochastic_beam, 1.01855e-3, 6),
        (functools.partial(catalog.stochastic_beam, 0.015), 1.72058e-2, 6),
        (catalog.four_branch, 4.45733e-3, 6),
        (catalog.rare_four_branch, 5.29104e-5, 6),
        (catalog.hat, 9.82360e-4, 6),
        (catalog.island, 1.08294e-2, 6),
        (catalog.linear_rs, 1.34990e-3, 6),
        (catalog.ar_bs, 3.28e-3, 3),
        (catalog.oscillator, 2.85956e-2, 6),
        (functools.partial(catalog.oscillator, 2), 9.131e-6, 4),
    ],
)
def test_reference_values_to_every_digit(make, figure, digits):
    entry = make()
    assert float(f"{entry.pf:.{digits}g}") == figure
    assert entry.source


ENTRIES = {name: getattr(catalog, name) for name in catalog.__all__ if name.islower()} | {
    "stochastic_beam_15mm": functools.partial(catalog.stochastic_beam, 0.015),
    "plane": functools.partial(catalog.plane, beta=3.0),
    "oscillator_2": functools.partial(catalog.oscillator, 2),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_monte_carlo_finds_the_reference_value(name):
    entry = ENTRIES[name]()
    # A CoV of 2%, or what a million samples give, but at most 20%.
    method = MonteCarlo(target_cov=np.clip((1e6 * entry.pf) ** -0.5, 0.02, 0.2))
    result = estimate(entry.problem, method, key=KEY)
    assert result.ok
    assert abs(result.pf - entry.pf) < 4 * np.sqrt(entry.pf / result.n_calls)


def test_shapes_against_adaptive_quadrature():
    def skewed(x2, x1):
        return stats.lognorm.sf(2.0, x2, scale=np.exp(x1 - x2**2 / 2)) / (0.1 * 0.3)

    def bimodal(x):
        s = 4 * np.sin(np.pi * x) ** 2
        return stats.norm.sf(5.0, [s + 4 * x - 2, s - 4 * x + 2], 0.8) @ [0.4, 0.6]

    exact = integrate.dblquad(skewed, 0, 0.1, 0.1, 0.4)[0], integrate.quad(bimodal, 0, 1)[0]
    assert (catalog.skewed(2.0).pf, catalog.bimodal(5.0).pf) == pytest.approx(exact, rel=1e-7)


def test_the_turbine_is_labelled_and_its_return_level_inverts():
    entry = catalog.wind_turbine()
    assert "Synthetic" in entry.source
    assert entry.return_level(entry.pf) == pytest.approx(entry.limit, rel=1e-9)
    assert entry.exceedance(entry.return_level(4e-7)) == pytest.approx(4e-7, rel=1e-8)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: catalog.oscillator(3), "case must be 1 or 2"),
        (lambda: catalog.stochastic_beam(0.0), "limit must be"),
        (lambda: catalog.skewed(-1.0), "limit must be"),
        (lambda: catalog.bimodal(np.nan), "limit must be"),
        (lambda: catalog.wind_turbine(np.nan), "limit must be"),
        (lambda: catalog.wind_turbine().return_level(1.0), "probability must lie"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
