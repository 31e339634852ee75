"""Pf as a random variable (Pires et al., 2023)."""

from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._checks import concrete, real, require, show
from jaxrel._compile import bound
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.distributions import Constant, Inputs
from jaxrel.distributions.base import Values
from jaxrel.estimators.capabilities import as_method
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.derivatives.gradients import with_gradient
from jaxrel.estimators.drivers import LaxDriver
from jaxrel.estimators.estimation import estimate
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.methods.auto import Auto
from jaxrel.estimators.methods.importance import ImportanceSampling
from jaxrel.estimators.methods.monte_carlo import MonteCarlo
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.sampling.sobol import sobol_points
from jaxrel.estimators.status import SHORT, Status
from jaxrel.problems import AbstractProblem, Problem, StochasticProblem
from jaxrel.problems.arguments import as_count, as_key
from jaxrel.problems.standard import Points, StandardLimitState, Table

_PILOT = 2048
_NO_DERIVATIVE = (
    "conditional_pf has no derivative. Its mean is the problem's own Pf, so for that "
    "differentiate estimate(problem).pf."
)
_INVALID = (
    "the inner method has no result at some of the outer points, whose status is {}. For nan set "
    "the problem's on_nan; otherwise pass method=Auto()."
)
_SHORT = (
    "their status is {}, so the lowest quantiles of the conditional Pf are uncertain. One with no "
    "failure counts as zero."
)


@final
class ConditionalPf(AbstractResult[Bool[Array, ""]], eqx.Module):
    """Draws of a failure probability that is conditional on one source of randomness.

    Attributes:
        samples: The conditional Pf at each of the outer points.
        points: The outer points as a table, which is empty if they are keys.
        status: How the estimate of each sample ended.
        overall: The problem's own Pf, which is the mean in both views.
        given: What is held fixed: "inputs" or "latent".
    """

    samples: Float[Array, " n"]
    points: Table
    status: Status
    overall: Estimate[Any]
    given: str = eqx.field(static=True)

    @property
    def mean(self) -> Float[Array, ""]:
        """The mean of the conditional Pf, which is the problem's own Pf.

        It is estimated apart, since a few of the samples would carry all of their own mean.
        """
        return self.overall.pf

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the mean and every sample met their targets."""
        return self.overall.ok & (self.status == "ok").all()

    def quantile(self, q: Values) -> Float[Array, "..."]:
        """A quantile of the conditional Pf.

        Args:
            q: A probability, or an array of them.

        Returns:
            The conditional Pf that a share `q` of the outer points stays below.
        """
        p = real("q", q)
        p = require((p >= 0) & (p <= 1), p, f"q must lie in [0, 1], got {show(p)}.")
        ordered, n = jnp.sort(self.samples), len(self.samples)
        rank = jnp.clip(p * n - 0.5, 0, n - 1)
        low, part = jnp.floor(rank).astype(int), rank % 1
        # Neighbours can be decades apart, so they are interpolated in logs.
        value = ordered[low] ** (1 - part) * ordered[jnp.minimum(low + 1, n - 1)] ** part
        return jnp.where(jnp.isnan(ordered[-1]), jnp.nan, value)

    def _reasons(self) -> Reasons:
        return {name: _SHORT.format(name) for name in SHORT}

    def __repr__(self) -> str:
        if concrete(self.samples) is None or self.samples.ndim != 1:
            return f"ConditionalPf(given={self.given!r})"
        low, median, high = self.quantile(np.array([0.025, 0.5, 0.975]))
        return (
            f"Pf given the {self.given}, at {len(self.samples):,} points: mean {self.mean:.3e}, "
            f"median {median:.3e}, 95% between {low:.3e} and {high:.3e}"
        )


@needs_key
def conditional_pf(
    problem: StochasticProblem,
    *,
    given: Literal["inputs", "latent"],
    key: PRNGKeyArray,
    n: int = 2048,
    method: AbstractMethod | None = None,
) -> ConditionalPf:
    """The distribution of Pf when one source of a stochastic problem's randomness is held fixed.

    This treats Pf as a random variable (Pires et al., 2023). Choose it to see how much Pf varies
    with one source, such as an uncertainty that more knowledge could remove. For its mean alone,
    use `estimate`.

    Args:
        problem: A `StochasticProblem`.
        given: "inputs" for the Pf of each x over the inner randomness; "latent" for the Pf of each
            draw of that over the inputs.
        key: A JAX random key, such as `jax.random.key(0)`.
        n: The number of outer points, at which the source is held. They come from a scrambled Sobol
            sequence.
        method: The inner method. By default it is importance sampling, then `Auto` where that falls
            short; or Monte Carlo over the keys of a `g(x, key)`. An emulator needs none.

    Returns:
        A `ConditionalPf`, with the `samples` of Pf, their `mean`, `quantile(q)` and `ok`.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> view = rel.conditional_pf(problem, given="latent", key=key, n=128)
        >>> print(f"{view.mean:.3f} {view.quantile(0.5):.3f}")  # exactly 0.00315 and 0.00218
        0.003 0.002
    """
    if not isinstance(problem, StochasticProblem):
        raise TypeError(
            f"conditional_pf needs a StochasticProblem, not {type(problem).__name__}: only that "
            "has two sources of randomness."
        )
    if given not in ("inputs", "latent"):
        raise ValueError(f'given must be "inputs" or "latent", not {given!r}.')
    whole = rules.refusing(with_gradient(StandardLimitState.of(problem)), _NO_DERIVATIVE)
    if given == "latent" and whole.emulator is not None:
        raise ValueError(
            "An emulator knows the response at each input, but not how one run varies between "
            'inputs, so it has no view given="latent". Use given="inputs", or the simulator.'
        )
    n, methods = as_count(n, "n"), () if method is None else (as_method(method),)
    overall_key, key = jax.random.split(as_key(key))
    overall = estimate(problem, Auto(target_cov=0.02), key=overall_key)
    samples, points, status = bound(_samples, whole, given, n, methods)(key)
    result = ConditionalPf(samples, points, status, overall, given)
    result._announce(_INVALID.format)
    return result


def _samples(
    whole: StandardLimitState, given: str, n: int, methods: tuple[AbstractMethod, ...], key: Array
) -> tuple[Array, Table, Status]:
    outer_key, inner_key = jax.random.split(key)
    points = _outer_points(whole, given, n, outer_key)
    if whole.emulator is not None:
        samples = jnp.exp(whole.log_s(whole.emulator, points))
        return samples, points, Status.first_of(("nan", jnp.isnan(samples)))
    if whole.keyed and given == "inputs":
        methods = methods or (MonteCarlo(target_cov=0.05, max_calls=100_000),)
    inner = whole.space.inputs if given == "latent" else whole.space.latent
    quick = () if inner and inner._discrete else (ImportanceSampling(max_calls=30_000),)
    methods = methods or (*quick, Auto(0.1, max_calls=200_000))

    def one(row: tuple[Table, Array]) -> tuple[Array, Status]:
        fixed_key, key = jax.random.split(row[1])
        limit_state = StandardLimitState.of(_inner(whole, given, row[0], fixed_key))

        def attempt(method: AbstractMethod, *others: AbstractMethod) -> tuple[Array, Status]:
            result = method._solve(limit_state, key).result
            found = (result.pf, result.status)
            return (
                jax.lax.cond(result.ok, lambda: found, lambda: attempt(*others))
                if others
                else found
            )

        return attempt(*methods)

    samples, status = jax.lax.map(one, (points, jax.random.split(inner_key, n)))
    return samples, points, status


def _outer_points(whole: StandardLimitState, given: str, n: int, key: PRNGKeyArray) -> Table:
    """Sobol points, turned so that their first axis follows the trend of G in a pilot sample.

    Any turn leaves them standard normal. This one stratifies what moves the quantiles most.
    """
    inputs = whole.space.inputs
    outer = inputs if given == "inputs" else whole.space.latent
    if outer is None:
        return {}
    pilot_key, seed_key, key = jax.random.split(key, 3)
    pilot = sobol_points(pilot_key, 0, _PILOT, whole.dim)
    driver = LaxDriver(whole, seed_key, False)
    values = driver.evaluate(pilot, driver.draw(_PILOT).seeds, tolerant=True).values
    trend = (
        jax.scipy.special.ndtri((jnp.arange(_PILOT) + 0.5) / _PILOT) @ pilot[jnp.argsort(values)]
    )
    trend = trend[: inputs.dim] if given == "inputs" else trend[inputs.dim :]
    # Householder's reflection takes the first axis to the trend, up to its sign.
    normal = trend.at[0].add(jnp.copysign(jnp.linalg.norm(trend), trend[0]))
    u = sobol_points(key, 0, n, outer.dim)
    return outer.from_normal(u - 2 * jnp.outer(u @ normal, normal) / (normal @ normal))


def _inner(whole: StandardLimitState, given: str, point: Table, key: Array) -> AbstractProblem:
    inputs, latent = whole.space.inputs, whole.space.latent

    def g(x: Any, z: Any, key: Array) -> Array:
        seeds = jax.random.key_data(key)[-2:] if whole.keyed else None
        return whole.g(Points(x, z, seeds, jnp.zeros(()), jnp.asarray(False)))[0]

    if given == "latent":
        return Problem(lambda x: g(x, point, key), inputs)
    if latent is None:
        constants = Inputs({name: Constant(point[name]) for name in inputs})
        return StochasticProblem(lambda x, key: g(x, {}, key), constants)
    return Problem(lambda z: g(point, z, key), latent)
