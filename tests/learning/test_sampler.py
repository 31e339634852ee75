"""The methods on a surrogate. A kept sample must never hide a change in it."""

import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.learning.gp.sample import relative_variance
from jaxrel.learning.gp.sampler import Sampler


class Line:
    """A surrogate of `level` less the first coordinate, which counts its predictions."""

    def __init__(self, level):
        self.level, self.predicted = level, 0

    def moments(self, u):
        self.predicted += len(u)
        return self.level - u[:, 0], np.full(len(u), 0.05)

    def bounded(self, u):
        mean, std = self.moments(u)
        return mean, std, mean - 2 * std


def population():
    sampler = Sampler(rel.MonteCarlo(n=8000), 2, np.random.default_rng(0))
    return sampler, sampler.draw(Line(2.0), None)


def test_a_small_change_predicts_few_points_until_the_sample_is_refined():
    (sampler, first), moved = population(), Line(2.05)
    second = sampler.draw(moved, first)
    assert sampler.stale and moved.predicted < 2000
    np.testing.assert_array_equal(second.mean <= 0, first.u[:, 0] >= 2.05)
    renewed = sampler.refine(moved, second, 2.0)
    assert not sampler.stale
    np.testing.assert_array_equal(renewed.mean, 2.05 - first.u[:, 0])


def test_a_sure_point_that_comes_into_doubt_renews_them_all():
    sampler, first = population()
    second = sampler.draw(Line(1.0), first)
    assert not sampler.stale
    np.testing.assert_array_equal(second.mean, 1.0 - first.u[:, 0])


def assert_sums_to(sample, pf):
    terms = sample.weights * sample.chance
    cov = relative_variance(terms) ** 0.5
    assert cov < 0.06 and terms.sum() == pytest.approx(pf, rel=4 * cov)


def pf_of(level):
    return ndtr(-level / np.hypot(1, 0.05))


OTHERS = rel.SubsetSimulation, rel.NAIS, rel.CrossEntropy, rel.ImportanceSampling


@pytest.mark.parametrize(
    "method",
    [rel.Auto, *(pytest.param(m, marks=pytest.mark.slow) for m in (*OTHERS, rel.GradientSampling))],
)
def test_a_proposal_is_kept_until_pf_has_moved(method):
    sampler = Sampler(method(), 2, np.random.default_rng(0))
    first = sampler.draw(Line(4.0), None)
    assert_sums_to(first, pf_of(4.0))
    assert sampler.draw(Line(4.02), first).u is first.u and sampler.stale
    assert_sums_to(sampler.draw(Line(5.0), first), pf_of(5.0))
    assert not sampler.stale
