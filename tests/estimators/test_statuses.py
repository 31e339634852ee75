"""The statuses that no other test brings about."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling.replicates import replicate
from jaxrel.estimators.sampling.weighted import Plan

KEY, UNIT = jax.random.key(0), rel.Normal(mean=0.0, std=1.0)
PLANE = rel.Inputs({"X": UNIT, "Y": UNIT})


def polygon(x):
    angles = np.arange(12) * np.pi / 6
    return 3 - jnp.max(np.cos(angles) * x["X"] + np.sin(angles) * x["Y"])


@pytest.mark.parametrize(
    "g, method, message",
    [
        (polygon, rel.FORM(starts=2), "every start found another"),
        (lambda x: jnp.sqrt(x["X"] + 3) - 1, rel.FORM(), "undefined just beyond"),
        (lambda x: 3 - x["X"] - 0.145 * x["Y"] ** 2, rel.SORM(), "too sharply"),
    ],
    ids=["many_regions", "undefined_nearby", "too_curved"],
)
def test_an_invalid_result_raises(g, method, message):
    with pytest.raises(rel.ReliabilityError, match=message):
        rel.estimate(rel.Problem(g, PLANE, on_nan="safe"), method)


def test_subset_runs_that_disagree_leave_pf_unresolved():
    """They follow the gentle margin, which is the less likely one."""

    class Replicated(rel.AbstractMethod):
        least_pf: float

        def run(self, driver):
            plan = Plan.of(rel.Auto(0.1).budget, 0, 1.0)
            return replicate(driver, 512, plan, (self.least_pf, None), Run(None, None))

    def solve(steep, least_pf):
        problem = rel.Problem(lambda x: jnp.minimum(1e3 * (steep - x["X"]), 6.5 - x["Y"]), PLANE)
        return rel.estimate(problem, Replicated(least_pf), key=KEY)

    result = solve(20.0, norm.sf(6.6))
    assert result.ok and result.pf == pytest.approx(norm.sf(6.5), rel=4 * float(result.cov))
    with pytest.warns(rel.ReliabilityWarning, match="Pf may be larger"):
        result = solve(5.5, norm.sf(5.6))
    assert result.status == "unresolved" and result.interval()[1] == 1


def test_learning_with_too_few_samples_of_its_surrogate():
    strategy = rel.VbAGP(estimator=rel.MonteCarlo(n=10_000))
    with pytest.warns(rel.ReliabilityWarning, match="may not draw the samples"):
        result = rel.learn(rel.catalog.linear_rs().problem, strategy, key=KEY)
    assert result.status == "few_samples"
