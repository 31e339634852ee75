"""What has been observed, as functions of standard normal points."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel import errors
from jaxrel._compile import bound, is_eager, jit
from jaxrel.distributions import Inputs
from jaxrel.estimators.aliases import LimitState, Mask, Seeds
from jaxrel.estimators.drivers import Driver, PythonDriver
from jaxrel.estimators.sampling.normal import draws
from jaxrel.problems.emulated import AbstractFittedLimitState
from jaxrel.problems.kinds import Problem
from jaxrel.problems.standard import (
    Points,
    Space,
    StandardLimitState,
    located,
    margins,
    traced_inputs,
)
from jaxrel.simulators import BlackBox

_RETURNS = {
    "log_likelihood": "returns one number: the sum over all the measurements.",
    "survived": "returns one margin, above zero where the structure held: the least of them.",
}
_NAN = (
    "log_likelihood or survived",
    "Truncate the inputs to where it is defined. Where the inputs cannot have given the "
    "measurements, return a log-likelihood of -inf.",
)
# The measurements are impossible if their log-likelihood is so much higher where the prior has no
# weight. Twice such a gap is about chi-squared, with a degree of freedom for each input.
_CONFLICT = 70.0
_LOOKED_AT = 1024
_OUTWARDS = 2.0 ** np.arange(-12, 20, 0.5)


class Particles(NamedTuple):
    """Points with their log-likelihood, and with values that a point in the event has at most 0."""

    u: Float[Array, "n dim"]
    seeds: Seeds
    log_likelihood: Float[Array, " n"]
    values: Float[Array, "n constraints"]


Target = Callable[[Array, Seeds, Mask], Particles]


@final
class _Held(eqx.Module):
    """A margin of survival, from a function that may also say just whether it held."""

    function: Callable[..., Any]

    def __call__(self, x: Any) -> Any:
        function, jitted = self.function, isinstance(self.function, jax.stages.Wrapped)
        # The user's own jit would keep its first trace.
        value = (getattr(function, "__wrapped__", function) if jitted else function)(x)
        return jnp.where(value, 1.0, -1.0) if getattr(value, "dtype", None) == np.bool_ else value


@final
class Evidence(eqx.Module):
    """The log-likelihoods of independent measurements, and the margins that were above zero.

    Attributes:
        seen: A few points with the values that they had at the last update.
    """

    likelihoods: tuple[StandardLimitState, ...] = ()
    survivals: tuple[StandardLimitState, ...] = ()
    seen: Particles | None = None

    def added(self, prior: Inputs, log_likelihood: Any, survived: Any) -> "Evidence":
        """With more, each a function, a list of them or None."""
        likelihoods = _traced("log_likelihood", log_likelihood, prior)
        survivals = _traced("survived", survived, prior)
        if not likelihoods + survivals:
            raise ValueError("Give log_likelihood, survived or both.")
        return Evidence(self.likelihoods + likelihoods, self.survivals + survivals)

    def is_probability(self) -> Bool[Array, ""] | bool:
        """Whether a log-likelihood looks like a probability. A black box is not run to see."""
        found = (_is_probability(term) for term in self.likelihoods if not term.opaque)
        return functools.reduce(operator.or_, found, False)

    def check_unchanged(self) -> None:
        """A JAX function was frozen when it was traced, but a black box still reads its globals."""
        carrier, seen = self.carrier(self.terms[0]), self.seen
        if seen is None or not carrier.opaque or not is_eager((carrier, self)):
            return
        with carrier.recording():
            target = self.target(PythonDriver(carrier, jax.random.key(0), False), False)
            now = target(seen.u, None, np.ones(len(seen.u), bool))
        if not all(np.allclose(a, b, 1e-4, 0) for a, b in zip(now[2:], seen[2:], strict=True)):
            raise errors.ReliabilityError(
                "a black box in log_likelihood or survived gives other values than it did in "
                "update, so the posterior no longer holds. It may be random, or read data that "
                "have changed since, as a lambda in a loop does. Bind them with functools.partial."
            )

    @property
    def terms(self) -> tuple[StandardLimitState, ...]:
        return self.likelihoods + self.survivals

    def carrier(self, limit_state: StandardLimitState) -> StandardLimitState:
        """The limit state to drive with, which counts as a black box if any term is one."""
        opaque = any(term.opaque for term in (limit_state, *self.terms))
        hidden = any(term.hidden for term in (limit_state, *self.terms))
        return dataclasses.replace(limit_state, opaque=opaque, hidden=hidden)

    def log_likelihood(self, point: Points) -> Float[Array, ""]:
        """At one point, where it is -inf if a load would not have been survived."""
        point = point._replace(z={}, seeds=None)
        total = sum((term.g(point)[0] for term in self.likelihoods), jnp.zeros(()))
        for term in self.survivals:
            margin = term.g(point)[0]
            total += jnp.where(margin <= 0, -jnp.inf, 0 * jnp.sign(margin))
        return total

    def under(self, prior: Inputs) -> "Evidence":
        """The same functions, of other inputs."""
        space = Space(traced_inputs(prior), None)
        terms, n = [dataclasses.replace(t, space=space) for t in self.terms], len(self.likelihoods)
        return Evidence(tuple(terms[:n]), tuple(terms[n:]))

    def target(self, driver: Driver, failing: bool) -> Target:
        """A function of points, seeds and a mask. With `failing`, the driver's g must fail too."""
        space = self.terms[0].space
        place = bound(_placed, space, driver.limit_state.opaque)
        functions = [term.bound(margins, term.g) for term in self.terms]

        def evaluate(u: Array, seeds: Seeds, mask: Mask) -> Particles:
            g = [driver.evaluate(u, seeds, mask).values] if failing else []
            if not failing:
                driver.charge(mask.sum())
            points = place(u, mask)
            found, n = [function(points).values for function in functions], len(self.likelihoods)
            particles, is_nan = _gathered(u, seeds, found[:n], found[n:], g, mask)
            driver.refuse(u, is_nan, _NAN)
            return particles

        return evaluate

    def conflicts(self, particles: Particles) -> Bool[Array, ""]:
        """Whether the likelihood has a far higher peak where the prior cannot follow it.

        The particles then crowd against a bound of the inputs, and the evidence alone does not
        show it, since a log-likelihood may lack its constant. A black box is not run out there.
        """
        if not self.likelihoods or any(term.opaque for term in self.likelihoods):
            return jnp.asarray(False)
        functions = [term.g for term in self.likelihoods]
        return bound(_conflicts, self.terms[0].space, functions)(particles)


def _traced(name: str, given: Any, prior: Inputs) -> tuple[StandardLimitState, ...]:
    functions = given if isinstance(given, list | tuple) else [given] * (given is not None)
    found = []
    for function in functions:
        if not callable(function):
            example = 'x["R"] - 3.5' if name == "survived" else 'norm.logpdf(6.0, x["R"], 1.0)'
            raise TypeError(
                f"{name} must be a function of the inputs, such as lambda x: {example}, not "
                f"{type(function).__name__}."
            )
        try:
            Problem(function, prior)
            plain = not isinstance(function, BlackBox | AbstractFittedLimitState)
            function = _Held(function) if plain and name == "survived" else function
            found.append(StandardLimitState.of(Problem(function, prior)))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{name} stands for g here, and {_RETURNS[name]} {error}") from error
    return tuple(found)


def _is_probability(term: StandardLimitState) -> Bool[Array, ""]:
    u = draws(jax.random.key(0), np.uint32(1), _LOOKED_AT, term.dim, False).u
    points = bound(_placed, term.space, False)(u, np.ones(_LOOKED_AT, bool))
    return _within_zero_and_one(term.bound(margins, term.g)(points).values)


@jit
def _within_zero_and_one(values: Float[Array, " n"]) -> Bool[Array, ""]:
    return ((values >= 0) & (values <= 1)).all() & (values.min() < values.max())


def _placed(space: Space, opaque: bool, u: Array, mask: Array) -> Points:
    return located(space, opaque, u[:, : space.dim], None, mask, jnp.zeros(len(u), bool))


@jit
def _gathered(
    u: Array,
    seeds: Seeds,
    likelihoods: list[Array],
    survivals: list[Array],
    g: list[Array],
    mask: Mask,
) -> tuple[Particles, Array]:
    total = jnp.where(mask, sum(likelihoods, jnp.zeros(len(u))), -jnp.inf)
    # A margin of exactly zero has failed.
    broken = [jnp.where(h == 0, jnp.finfo(h.dtype).tiny, -h) for h in survivals]
    is_nan = ~(total < jnp.inf) | jnp.isnan(jnp.stack([total, *broken])).any(axis=0)
    return Particles(u, seeds, total, jnp.stack([-jnp.ones(len(u)), *broken, *g], 1)), is_nan


def _conflicts(space: Space, functions: list[LimitState], particles: Particles) -> Bool[Array, ""]:
    best = particles.u[jnp.argmax(particles.log_likelihood)]
    inner, outer = (space.physical(u)[0] for u in (0 * best, best))
    steps, yes = jnp.asarray(_OUTWARDS, float), jnp.ones(len(_OUTWARDS), bool)
    # Only inputs in their tails go on. The others are held where the measurements want them.
    far = {k: jnp.abs(best[own]).max() > 2 for k, own in space.inputs._coordinates.items()}
    x = jax.vmap(lambda t: {k: v + far[k] * t * (v - inner[k]) for k, v in outer.items()})(steps)
    points = located(space, False, jnp.tile(best, (len(steps), 1)), None, yes, yes)._replace(x=x)
    logs = sum((margins(function, points).values for function in functions), jnp.zeros(len(steps)))
    peaks = (logs[1:-1] > logs[:-2]) & (logs[1:-1] > logs[2:])
    return (peaks & (logs[1:-1] > particles.log_likelihood.max() + _CONFLICT + space.dim)).any()
