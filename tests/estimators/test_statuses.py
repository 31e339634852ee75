"""The statuses that no other test brings about."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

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


def test_a_proposal_that_is_known_to_miss_regions_is_unresolved():
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(25), std=1.0)})
    problem = rel.Problem(lambda x: 5 - jnp.abs(x["u"]).max(), inputs)
    with pytest.warns(rel.ReliabilityWarning, match="Pf may be larger"):
        result = rel.estimate(problem, rel.Auto(0.5, max_calls=103_000), key=KEY)
    assert result.status == "unresolved" and result.interval()[1] == 1


def test_learning_with_too_few_samples_of_its_surrogate():
    strategy = rel.VbAGP(estimator=rel.MonteCarlo(n=10_000))
    with pytest.warns(rel.ReliabilityWarning, match="may not draw the samples"):
        result = rel.learn(rel.catalog.linear_rs().problem, strategy, key=KEY)
    assert result.status == "few_samples"
