import functools

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jaxrel import catalog
from jaxrel.catalog import building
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


NAMES = [name for name in catalog.__all__ if name.islower() and not name.startswith("nois")]
ENTRIES = {name: getattr(catalog, name) for name in NAMES} | {
    "stochastic_beam_15mm": functools.partial(catalog.stochastic_beam, 0.015),
    "plane": functools.partial(catalog.plane, beta=3.0),
    "oscillator_2": functools.partial(catalog.oscillator, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_monte_carlo_finds_the_reference_value(name):
    entry = ENTRIES[name]()
    # A CoV of 2%, or what a million samples give, but at most 20%. The frame is slow to solve.
    samples = 4e4 if name == "frame" else 1e6
    method = MonteCarlo(target_cov=np.clip((samples * entry.pf) ** -0.5, 0.02, 0.2))
    result = estimate(entry.problem, method, key=KEY)
    assert result.ok
    assert abs(result.pf - entry.pf) < 4 * np.sqrt(entry.pf / result.n_calls)


def test_the_frame_sways_as_the_reference_says():
    tables = building._LOADS | building._MODULI | building._INERTIAS | building._AREAS
    means = {name: mean for name, (mean, _) in tables.items()}
    assert float(50 - jax.jit(catalog.frame().problem.g)(means)) == pytest.approx(20.0933, abs=5e-5)


@pytest.mark.slow
def test_a_noise_level_is_that_of_a_truncated_normal():
    # The margin of R - S is normal with mean 3 and standard deviation 1.
    edge = optimize.brentq(lambda t: np.ptp(stats.norm.cdf([-t, t], 3)) - 0.05, 0, 3)
    exact = stats.truncnorm.std(-edge - 3, edge - 3)
    # Some 50,000 of the samples count, and their kurtosis is 7.
    found = catalog.noise_level(catalog.linear_rs().problem, 0.05)
    assert found == pytest.approx(exact, rel=4 * np.sqrt(6 / 4 / 50_000))


def test_a_noisy_problem_adds_its_noise_and_keeps_the_noise_free_pf():
    entry, x = catalog.noisy_rs(0.5), {"R": 5.0, "S": 2.0}
    y = jax.vmap(lambda key: entry.problem.g(x, key))(jax.random.split(KEY, 2000))
    assert stats.kstest(y, stats.norm(3.0, 0.5).cdf).pvalue > 1e-3
    assert entry.pf == catalog.linear_rs().pf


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
        (lambda: catalog.noisy_rs(-1.0), "noise_std must be"),
        (lambda: catalog.noisy_hat(2.0), "alpha must be"),
        (lambda: catalog.skewed(-1.0), "limit must be"),
        (lambda: catalog.bimodal(np.nan), "limit must be"),
        (lambda: catalog.wind_turbine(np.nan), "limit must be"),
        (lambda: catalog.wind_turbine().return_level(1.0), "probability must lie"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
