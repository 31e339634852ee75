"""The one check of whether a method can serve a verb and a problem, and of what to use instead."""

from typing import Literal, cast

import equinox as eqx
from jax.sharding import Mesh

from jaxrel._compile import is_eager
from jaxrel.distributions import Inputs
from jaxrel.estimators.method import AbstractMethod, AbstractSamplingMethod
from jaxrel.estimators.methods.auto import Auto
from jaxrel.estimators.methods.form import FORM
from jaxrel.estimators.methods.monte_carlo import MonteCarlo
from jaxrel.estimators.methods.sorm import SORM
from jaxrel.estimators.updating.failure import Tempering, posterior_of
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.standard import StandardLimitState

# What a verb needs of its method: one Pf by any means, a Pf that can be had again and again, the
# failed samples too, or a proposal that the verb samples itself.
Needs = Literal["one Pf", "Pf", "samples", "proposal"]


def as_method(
    method: object,
    needs: Needs = "Pf",
    verb: str = "This",
    inputs: Inputs | AbstractPosterior | None = None,
) -> AbstractMethod:
    """A method that can serve this verb on these inputs. For None it is the default."""
    if not isinstance(method := Auto() if method is None else method, AbstractMethod):
        raise TypeError(f"method must be an instance such as MonteCarlo(n=10_000), not {method!r}.")
    name, draws = type(method).__name__, isinstance(method, AbstractSamplingMethod)
    updated = isinstance(inputs, AbstractPosterior) or bool(inputs and inputs._atoms)
    if method._learns and needs != "one Pf":
        raise TypeError(
            f"{name} is a learning strategy, which gives one Pf, and only estimate, derivative and "
            f"learn take it. Learn first, by result = learn(problem, {name}(), key=key), and then "
            "pass result.model.problem() with a method that samples, such as Auto()."
        )
    if needs == "samples" and isinstance(method, FORM | SORM):
        raise TypeError(
            f"{verb} needs failed samples, which {name} has not. Use Auto() or "
            "ImportanceSampling(); or read the importance factors in its result.details."
        )
    if needs == "proposal" and not draws:
        raise TypeError(
            f"{verb} takes a method that draws points from a proposal, not {name}. Use Auto(), "
            "MonteCarlo() or ImportanceSampling()."
        )
    if needs == "proposal" and getattr(method, "sobol", False):
        raise ValueError(f"{verb} draws independent points, so leave out sobol=True.")
    if updated and method._differentiates:
        raise TypeError(
            f"{name} follows the gradient of g through the inputs' distributions, and a posterior "
            "is known only by its weight or its samples. Use Auto(), which reaches rare events."
        )
    return method


def as_sampling_method(
    method: object, verb: str, inputs: Inputs | AbstractPosterior | None = None
) -> AbstractSamplingMethod:
    return cast(AbstractSamplingMethod, as_method(method, "proposal", verb, inputs))


def is_weighted(inputs: Inputs | AbstractPosterior, method: AbstractMethod) -> bool:
    """Whether the method takes these inputs as a prior with a weight. The others take samples."""
    live = isinstance(inputs, AbstractPosterior) and bool(inputs._terms)
    return live and isinstance(method, Auto | MonteCarlo | Tempering)


def target_of(
    problem: AbstractProblem, method: AbstractMethod, mesh: Mesh | None = None
) -> tuple[StandardLimitState, AbstractMethod]:
    """The problem in standard normal space, and the method that works on it there."""
    method = as_method(method, inputs=problem.inputs)
    if not is_weighted(problem.inputs, method):
        return StandardLimitState.of(problem, mesh), method
    limit_state = StandardLimitState.of(problem, mesh, weighted=True)
    posterior_of(limit_state)._observed().check_unchanged()
    return limit_state, Tempering.like(cast(AbstractSamplingMethod, method))


def require_eager(verb: str, arguments: object, instead: str) -> None:
    """For a search, which chooses each step in Python from the values that it has seen."""
    if not is_eager(eqx.filter(arguments, eqx.is_array)):
        raise TypeError(
            f"{verb} is a search, so it cannot run under jit or vmap. Call it outside them. "
            f"Inside, use {instead}."
        )
