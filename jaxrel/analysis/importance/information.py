"""What it would be worth to know an input before deciding on a repair."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel import _html
from jaxrel._checks import as_float, concrete, positive
from jaxrel._compile import bound
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.analysis.importance import failures
from jaxrel.analysis.importance.failures import PARTS
from jaxrel.distributions import AbstractDistribution, Inputs
from jaxrel.distributions.table import by_component
from jaxrel.estimators import AbstractMethod, Estimate
from jaxrel.estimators.estimation import check_estimable
from jaxrel.estimators.outcome import warn_if_short, with_outage
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.sobol import sobol_points
from jaxrel.estimators.status import SHORT, Status
from jaxrel.problems import AbstractProblem
from jaxrel.problems.arguments import as_key
from jaxrel.problems.standard import StandardLimitState

# Bins to a standard deviation. Each gets a decision of its own, so must hold enough samples.
# But where Pf steps, narrow bins do better. The better of the two is taken.
_FINE = (16, 256)
# The failed samples that must weigh no more than a repair, for those decisions to be resolved.
_ENOUGH = 50
# An error of this share of the value of perfect information is too large to rank by.
_ROUGH = 0.1
# The points whose ranks give the marginals of a posterior.
_RANKED = 2**17
_FEW = (
    "the failed samples are too few to show where a repair could be left out, as when it is very "
    "cheap or failure is likely. Lower target_cov."
)
Table = dict[str, Array]


@final
class ValueOfInformation(AbstractResult[Bool[Array, "*batch"]], eqx.Module):
    """Expected savings, in the unit of the costs. Each table is read as `table[name]`.

    Attributes:
        value: What knowing the input exactly would save. No test of it is worth more.
        standard_error: The error of that, from sampling and from a model's fit.
        repair_probability: How often a repair would be chosen once the input is known.
        cost: The expected cost of the better choice now.
        repair: Whether that choice is to repair.
        perfect: What knowing everything would save.
        status: How the run ended, as in an `Estimate`.
        estimate: The estimate whose samples these come from.
        left_out: The inputs that have no value here.
    """

    value: Table
    standard_error: Table
    repair_probability: Table
    cost: Float[Array, "*batch"]
    repair: Bool[Array, "*batch"]
    perfect: Float[Array, "*batch"]
    status: Status
    estimate: Estimate[Any]
    left_out: tuple[str, ...] = eqx.field(static=True)

    _lead: ClassVar[str] = "The values fall short: "

    @property
    def n_calls(self) -> int | np.ndarray | Array:
        """Evaluations of `g`, which are all the estimate's."""
        return self.estimate.n_calls

    def _reasons(self) -> Reasons:
        return {"few_effective_samples": _FEW} if self.estimate.ok else SHORT

    def _printed(self) -> _html.Printed:
        if concrete(self.cost) is None or np.ndim(self.cost):
            return None
        rows = by_component(self.value, self.standard_error, self.repair_probability)
        rows = [
            tuple(map(format, row, ("", ".3g", ".1g", ".1%")))
            for row in sorted(rows, key=lambda r: -r[1])
        ]
        title = (
            f"Value of information, {self.status}\n{self.estimate}\nThe better choice now is to "
            f"{'repair' if self.repair else 'do nothing'}, at an expected cost of {self.cost:.3g}. "
            f"Knowing everything would save {self.perfect:.3g}."
        )
        title += f"\nLeft out: {', '.join(self.left_out)}." * bool(self.left_out)
        return title, [("", "value", "std. error", "repaired"), *rows]


@needs_key
def value_of_information(
    problem: AbstractProblem,
    *,
    key: PRNGKeyArray,
    cost_of_failure: Any,
    cost_of_repair: Any,
    method: AbstractMethod | None = None,
) -> ValueOfInformation:
    """What knowing each input would save, in the choice of a repair (Straub et al., 2022).

    The choice is between doing nothing, at the risk of a failure, and a repair that prevents it.
    This is the expected value of partial perfect information: an upper bound on what a test of the
    input is worth. It needs only one estimate's samples, and holds for inputs in a copula.
    Random fields, conditional inputs and discrete ones beside a copula are left out.

    Args:
        problem: A `Problem` or a `StochasticProblem`.
        key: A JAX random key, such as `jax.random.key(0)`.
        cost_of_failure: The cost of a failure.
        cost_of_repair: The cost of the repair, with any risk that remains after it.
        method: A method that samples. The default is `Auto(target_cov=0.01)`.

    Returns:
        A `ValueOfInformation`, with `value[name]` in the unit of the costs. It is differentiable in
        the costs.

    Example:
        >>> problem = rel.catalog.linear_rs().problem
        >>> worth = rel.value_of_information(
        ...     problem, key=key, cost_of_failure=1e6, cost_of_repair=2e3
        ... )
        >>> print(f"{worth.value['R']:.2g} {worth.value['S']:.1g}")
        1.2e+03 9e+02
    """
    check_estimable(problem)
    costs = positive("cost_of_failure", cost_of_failure), positive("cost_of_repair", cost_of_repair)
    if costs[0].ndim or costs[1].ndim:
        raise ValueError("Each cost must be one number. For several, use jax.vmap.")
    limit_state = failures.without_derivative(
        StandardLimitState.of(problem), "value_of_information"
    )
    inputs = limit_state.space.inputs
    # The normal score of a discrete input in a copula tells more of the others than its value does.
    unclear = [] if inputs.dependence is None else inputs._discrete
    names = tuple(
        k for k in inputs if isinstance(inputs[k], AbstractDistribution) and k not in unclear
    )
    if not names:
        raise ValueError("No input has a distribution of its own, so none can be valued.")
    with limit_state.recording() as log:
        result, sample = failures.failed_samples(limit_state, method, as_key(key), "This")
        log.raise_if_all_crashed()
    warn_if_short(result := with_outage(result, log, problem.on_nan))
    found = bound(_valued, inputs, names)(result, sample, *costs)
    if concrete(found.ok) is not None and result.ok:
        found._announce()
    return found


def _scores(inputs: Inputs, u: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
    """The normal score of each input by its own marginal, which a posterior gives by its ranks."""

    def in_prior(u: Array) -> Array:
        u, dependence = inputs._in_prior(u), inputs.dependence
        return u if dependence is None else inputs._through(dependence.correlate, u)

    if inputs.dependence is None and all(len(a.coordinates) == 1 for a in inputs._atoms):
        return u
    if not inputs._updates:
        return in_prior(u)
    n = min(_RANKED, 2 ** (22 - inputs.dim.bit_length()))
    ranked = jnp.sort(in_prior(sobol_points(jax.random.key(0), 0, n, inputs.dim)), axis=0)
    ranks = as_float(scipy.special.ndtri((np.arange(n) + 0.5) / n))
    return jax.vmap(jnp.interp, (1, 1, None), 1)(in_prior(u), ranked, ranks)


def _valued(
    inputs: Inputs,
    names: tuple[str, ...],
    result: Estimate[Any],
    sample: Sample,
    of_failure: Array,
    of_repair: Array,
) -> ValueOfInformation:
    scores, risk = _scores(inputs, sample.u[:, : inputs.dim]), of_failure * result.pf
    if joined := [i for a in inputs._atoms if len(a.coordinates) > 1 for i in a.coordinates]:
        # One input would tell which of a posterior's samples was picked, and so all the others. The
        # parts are made by these numbers, and then share none of those samples.
        sample = sample._replace(u=inputs._in_prior(sample.u[:, : inputs.dim])[:, np.array(joined)])

    def binned(scores: Array, fineness: int) -> Array:
        masses, widths = failures.histogram(scores, sample, result.pf, fineness)
        gains = of_failure * masses - of_repair * widths
        # Each part judges the decisions that the others make, against that made now.
        repairs = gains.sum(axis=0) - gains > 0
        changes = repairs.astype(float) - (risk > of_repair)
        savings = jnp.sum(changes * gains, axis=1)
        error = savings.std(ddof=1) / PARTS**0.5 * failures.inflation(result, sample)
        whole = error
        if result.fit_cov is not None:
            whole = jnp.hypot(
                error, result.fit_cov * of_failure * jnp.sum(changes * masses) / PARTS
            )
        return jnp.stack(
            [jnp.maximum(savings.mean(), 0), whole, jnp.sum(repairs * widths) / PARTS, error]
        )

    def one(scores: Array) -> Array:
        wide, narrow = (binned(scores, fineness) for fineness in _FINE)
        return jnp.where(narrow[0] > wide[0], narrow, wide)

    places = [inputs._coordinates[name] for name in names]
    *columns, sampling = jax.lax.map(one, scores.T[np.concatenate(places)]).T
    ends = np.cumsum([len(own) for own in places])[:-1]
    tables = (
        {
            k: part.reshape(inputs.shapes[k])
            for k, part in zip(names, jnp.split(c, ends), strict=True)
        }
        for c in columns
    )
    cost = jnp.minimum(risk, of_repair)
    perfect = cost - result.pf * jnp.minimum(of_failure, of_repair)
    status = result.status.unless(
        "few_effective_samples",
        (sample.effective * of_repair < _ENOUGH * risk) | (sampling.max() > _ROUGH * perfect),
    )
    left_out = tuple(name for name in inputs if name not in names)
    parts: Any = (*tables, cost, risk > of_repair, perfect, status, result, left_out)
    return ValueOfInformation(*parts)
