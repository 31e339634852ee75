"""Derivatives of a limit state: by whichever mode of autodiff it has, or else by differences."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrel._compile import bound, jit
from jaxrel._devices import spread
from jaxrel.estimators.aliases import Flag, LimitState, Mask
from jaxrel.estimators.derivatives import differences
from jaxrel.estimators.derivatives.constants import with_constants
from jaxrel.estimators.derivatives.differences import Physical, Slopes
from jaxrel.estimators.derivatives.noise import first_step, second_step
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.branches import Branches, has_branches
from jaxrel.problems.standard import (
    Points,
    Space,
    StandardLimitState,
    example,
    located,
    margins,
)
from jaxrel.problems.switches import may_jump, may_jump_in_inputs
from jaxrel.problems.tracing import Traced, traced

_P = ParamSpec("_P")
_T = TypeVar("_T")
Gradient = Callable[[Physical, Points], tuple[Array, Physical]]

_ONE_MODE = ("custom_vjp_call", "while", "pure_callback", "io_callback", "black_box")
# Reverse mode may store all the numbers that `g` makes, for each of some hundred points.
_MOST_STORED = 2**19
# The most inputs for which differences stand ready beside a gradient. They take quadratic memory.
MOST_DIFFERENCED = 200


@final
class _Derivative(eqx.Module):
    """A function's value, and its derivatives in its first argument."""

    function: Callable[..., Array]
    transform: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, variables: Any, *rest: Any) -> tuple[Array, Any]:
        both = self.transform(lambda v: (self.function(v, *rest),) * 2, has_aux=True)(variables)
        return both[::-1]


def derivative(
    limit_state: StandardLimitState, function: Partial, *example: Any, reverse: Any = jax.grad
) -> Any:
    """In reverse mode if `g` has it. Its own rules are traced, so are never stale either."""
    if not limit_state.uses(*_ONE_MODE, "custom_jvp_call", "linear_solve"):
        return _Derivative(function, reverse)
    try:
        return traced(_Derivative(function, reverse), *example)
    except (ValueError, NotImplementedError):
        return traced(_Derivative(function, jax.jacfwd), *example)


def with_gradient(limit_state: StandardLimitState) -> StandardLimitState:
    """The limit state with its `gradient`, which stays None if it has none."""
    with contextlib.suppress(ValueError, NotImplementedError, TypeError):
        return dataclasses.replace(limit_state, gradient=gradient_of(limit_state, limit_state.g))
    return limit_state


def gradient_of(limit_state: StandardLimitState, g: LimitState, seeded: bool = False) -> Gradient:
    """That of a limit state's `g`, or of a function that is made from it."""
    point = example(limit_state.space, seeded or limit_state.keyed)
    return derivative(limit_state, Partial(_at, g), point[:2], point)


def with_branches(limit_state: StandardLimitState) -> StandardLimitState:
    """The limit state with its `branches`, if it has a gradient and takes a minimum or maximum."""
    g = limit_state.g
    if not (limit_state.gradient and isinstance(g.function, Traced) and has_branches(g.function)):
        return limit_state
    branches = gradient_of(limit_state, dataclasses.replace(g, function=Branches(g.function)), True)
    return dataclasses.replace(limit_state, branches=branches)


def refuse_discrete(space: Space, method: str) -> None:
    """A gradient does not see a discrete input, and so leads past the values that matter."""
    if names := space.inputs._discrete + (space.latent._discrete if space.latent else []):
        raise ValueError(
            f"{method} follows the gradient of g, so it cannot serve the discrete inputs {names}. "
            "Use Auto(), SubsetSimulation() or MonteCarlo(); or run it for each value as a "
            "Constant, and add the results by their probabilities."
        )


def is_smooth(limit_state: StandardLimitState) -> bool:
    """Whether autodiff gives derivatives of any order."""
    return not limit_state.uses(*_ONE_MODE, "linear_solve")


def may_be_rough(limit_state: StandardLimitState) -> bool:
    """Whether G may have steps that its gradient does not see, in `g` or in the inputs."""
    return may_jump(limit_state.g.function) or may_jump_in_inputs(limit_state.space)


def has_cheap_gradient(limit_state: StandardLimitState) -> bool:
    """Whether reverse mode serves in little memory, with no solver's loop or code outside JAX."""
    if limit_state.uses(*_ONE_MODE) or limit_state.size > _MOST_STORED:
        return False
    try:
        jax.eval_shape(bound(_gradient_at_origin, limit_state.space, limit_state.g))
    except Exception:  # A user's own rule may raise anything, and no gradient was asked for.
        return False
    return True


def _gradient_at_origin(space: Space, g: LimitState) -> Float[Array, " dim"]:
    return jax.grad(value_at, 2)(space, g, jnp.zeros(space.dim))


def _at(g: LimitState, variables: Physical, point: Points) -> Float[Array, ""]:
    return g(point._replace(x=variables[0], z=variables[1]))[0]


def value_at(
    space: Space, g: LimitState, u: Float[Array, " dim"], seed: Array | None = None
) -> Float[Array, ""]:
    """G at one point, in pure JAX."""
    yes = jnp.ones(1, bool)
    return margins(
        g, located(space, False, u[None], None if seed is None else seed[None], yes, yes)
    )[0][0]


def slopes_of(
    driver: Driver, noise: Array, other: Gradient | None = None, moving: Space | None = None
) -> Callable[..., Slopes]:
    """A function of points, their seeds and a mask. A NaN ends nothing.

    An `other` gradient takes the place of the limit state's own. Differences cover only those
    constants that are in `moving`.
    """
    limit_state = driver.limit_state
    pulled_back = bound(differences.pulled_back, limit_state.space)
    gradient = other or limit_state.gradient
    exact = gradient and limit_state.bound(_exact, gradient)

    def slopes(u: Array, seeds: Array | None, mask: Mask) -> Slopes:
        points = driver.located(*spread((u, seeds), limit_state.mesh), mask, np.ones(len(u), bool))
        if exact:
            values, physical = exact(points)
            driver.charge(differences.counted(mask))
        else:
            values, physical = differences.in_physical_space(driver, u, points, mask, noise)
        found = Slopes(points, values, pulled_back(u, physical), physical)
        if exact or moving is None:
            return found
        return found._replace(physical=with_constants(driver, u, found, mask, noise, moving))

    return slopes


def value_and_gradient(
    driver: Driver, noise: Array
) -> Callable[[Array, Flag], tuple[Array, Array]]:
    """For a search: a function of one row, which gives one value and one row.

    Its second argument is whether differences must be central. Forward ones take half the calls.
    """
    slopes = slopes_of(driver, noise)

    def by_autodiff(u: Array, _: Flag) -> tuple[Array, Array]:
        return slopes(u, None, np.ones(1, bool))[1:3]

    def by_differences(u: Array, central: Flag) -> tuple[Array, Array]:
        points, mask = _around(u, noise, central)
        return _quotients(driver.evaluate(points, None, mask, True).values, noise, central)

    exact = driver.limit_state.gradient is not None
    return _unless_noisy(driver, noise, by_autodiff, by_differences) if exact else by_differences


def hessian(driver: Driver, u: Float[Array, " dim"], noise: Array) -> Float[Array, "dim dim"]:
    """The second derivatives of G at a point."""
    limit_state = driver.limit_state

    def by_autodiff() -> Array:
        driver.charge(1)
        return bound(_exact_hessian, limit_state.space, limit_state.g)(u)

    def by_differences() -> Array:
        values = driver.evaluate(_in_pairs(u, noise), tolerant=True).values
        return _second_differences(u, values, noise)

    if not is_smooth(limit_state):
        return by_differences()
    return _unless_noisy(driver, noise, by_autodiff, by_differences)()


def _unless_noisy(
    driver: Driver, noise: Array, exact: Callable[_P, _T], by_differences: Callable[_P, _T]
) -> Callable[_P, _T]:
    """A `g` with a gradient is noisy only by fine steps, which that does not see."""
    if driver.dim > MOST_DIFFERENCED or not may_be_rough(driver.limit_state):
        return exact

    def either(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        return driver.cond(
            noise > 0, lambda: by_differences(*args, **kwargs), lambda: exact(*args, **kwargs)
        )

    return either


class Moving(NamedTuple):
    """The space and `g`, split into the arrays whose derivatives are wanted and the rest."""

    parameters: tuple[Space, LimitState]
    rest: tuple[Space, LimitState]

    def zeros(self) -> list[Any]:
        return [np.zeros(a.shape, a.dtype) for a in jax.tree.leaves(self.parameters)]

    def at(
        self,
        parameters: tuple[Space, LimitState],
        u: Float[Array, " dim"],
        seed: Array | None = None,
    ) -> Float[Array, ""]:
        space, g = eqx.combine(parameters, self.rest)
        return value_at(space, g, u, seed)

    def gradient(self, driver: Driver, u: Array, slopes: Slopes, weights: Array) -> list[Array]:
        """That of a weighted sum of G over points. Those of no weight may have had no slope."""
        (space, g), limit_state = self.parameters, driver.limit_state
        u, points, physical = _weighing((u, slopes.points, slopes.physical), weights)
        found = []
        if jax.tree.leaves(space):
            found += bound(_through_space, space, self.rest[0])(u, physical, weights)
        if jax.tree.leaves(g):
            function = derivative(limit_state, Partial(_sum, self.rest[1]), g, points, weights)
            found += limit_state.bound(_through_g, function, g)(points, weights)
            driver.charge(len(u) * limit_state.opaque)
        return found


@jit
def _weighing(rows: Any, weights: Array) -> Any:
    """A derivative may be NaN even where its weight is zero, so those rows repeat another."""
    picks = jnp.where(weights != 0, jnp.arange(len(weights)), jnp.argmax(weights != 0))
    return jax.tree.map(lambda a: a[picks], rows)


def _through_space(
    moving: Space, rest: Space, u: Array, physical: Physical, weights: Array
) -> list[Array]:
    _, pull_back = jax.vjp(lambda space: eqx.combine(space, rest).physical(u), moving)
    return jax.tree.leaves(pull_back(jax.tree.map(lambda a: (a.T * weights).T, physical)))


def _sum(rest: Any, moving: LimitState, points: Points, weights: Array) -> Float[Array, ""]:
    return jnp.sum(weights * jax.vmap(eqx.combine(moving, rest))(points)[0])


def _through_g(function: Any, moving: LimitState, points: Points, weights: Array) -> list[Array]:
    return jax.tree.leaves(function(moving, points, weights)[1])


def _exact(gradient: _Derivative, points: Points) -> tuple[Array, Physical]:
    values, physical = jax.vmap(gradient)(points[:2], points)
    return jnp.where(points.fill == 0, values, points.fill), physical


def _exact_hessian(space: Space, g: LimitState, u: Array) -> Array:
    return jax.hessian(value_at, 2)(space, g, u)


@jit
def _around(u: Float[Array, "1 dim"], noise: Array, central: Flag) -> tuple[Array, Mask]:
    dim = u.shape[1]
    steps = first_step(noise) * jnp.eye(dim)
    return jnp.concatenate([u, u + steps, u - steps]), central | (jnp.arange(2 * dim + 1) <= dim)


@jit
def _quotients(values: Array, noise: Array, central: Flag) -> tuple[Array, Array]:
    above, below = values[1:].reshape(2, 1, -1)
    rise = jnp.where(central, (above - below) / 2, above - values[0])
    return values[:1], rise / first_step(noise)


@jit
def _in_pairs(u: Float[Array, " dim"], noise: Array) -> Array:
    rows, columns = np.triu_indices(len(u))
    steps = second_step(noise) * (jnp.eye(len(u))[rows] + jnp.eye(len(u))[columns])
    return jnp.concatenate([u[None], u + steps, u - steps])


@jit
def _second_differences(u: Float[Array, " dim"], values: Array, noise: Array) -> Array:
    # Along e_i + e_j the second derivative is H_ii + 2 H_ij + H_jj, which for i = j is 4 H_ii.
    rows, columns = np.triu_indices(len(u))
    second = (values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]) / second_step(noise) ** 2
    along = jnp.zeros((len(u), len(u))).at[rows, columns].set(second).at[columns, rows].set(second)
    diagonal = jnp.diag(along) / 4
    return (along - diagonal - diagonal[:, None]) / 2
