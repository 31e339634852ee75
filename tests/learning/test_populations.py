"""A Monte Carlo population is predicted in turns, which must never hide a change."""

import numpy as np

from jaxrel import MonteCarlo
from jaxrel.learning.sampling.populations import Plain


class Line:
    """A surrogate of `level` less the first coordinate, which counts its predictions."""

    def __init__(self, level):
        self.level, self.predicted = level, 0

    def moments(self, u):
        self.predicted += len(u)
        return self.level - u[:, 0], np.full(len(u), 0.05)


def population():
    sampler = Plain(MonteCarlo(n=8000), 2, np.random.default_rng(0))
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
