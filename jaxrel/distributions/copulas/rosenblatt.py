"""The Rosenblatt (1952) map of a vine of pair copulas, in both directions.

Each step is one conditional distribution or its inverse. The steps are listed in Python and run as
one loop, so that a family is compiled once however many edges it has.
"""

import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._compile import filter_jit
from jaxrel.distributions.copulas.base import AbstractDependence
from jaxrel.distributions.copulas.pairs import FAMILIES

# The signs that a rotation gives to the first and the second variable.
SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}


class Edge(NamedTuple):
    """A pair copula between two variables, given some others."""

    first: Any
    second: Any
    given: tuple[Any, ...]
    family: str
    rotation: int


class _Step(NamedTuple):
    """`source`, `other` and `target` are places among the conditional scores."""

    kind: tuple[str, bool]
    edge: int
    source: int
    other: int
    target: int
    signs: tuple[int, int]


@final
class VineDependence(AbstractDependence):
    """A vine among the coordinates of some inputs.

    Attributes:
        order: That in which the coordinates are drawn, each given those before it.
    """

    parameters: Float[Array, "edges 2"]
    edges: tuple[Edge, ...] = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)

    @property
    def coordinates(self) -> tuple[int, ...]:
        return self.order

    @filter_jit
    def correlate(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return self._run(u, True)

    @filter_jit
    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return self._run(z, False)

    def _run(self, values: Array, drawing: bool) -> Array:
        steps, size, results = _program(self.edges, self.order, drawing)
        if not steps:
            return values
        kinds, index = sorted({step.kind for step in steps}), np.array(self.order)
        maps = [FAMILIES[family][inverse] for family, inverse in kinds]
        # Beyond this a tail probability underflows.
        reach = 36.0 if values.dtype == jnp.float64 else 12.0

        def take(scores: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            kind, edge, source, other, target, signs = step
            pair = (
                jnp.clip(s * scores[i], -reach, reach)
                for s, i in zip(signs, (source, other), strict=True)
            )
            found = jax.lax.switch(kind, maps, *pair, *self.parameters[edge])
            return scores.at[target].set(signs[0] * jnp.clip(found, -reach, reach)), None

        columns = zip(*((kinds.index(s.kind), *s[1:]) for s in steps), strict=True)
        scores = jnp.zeros((size, *values.shape[:-1]), values.dtype)
        scores = scores.at[: len(index)].set(jnp.moveaxis(values[..., index], -1, 0))
        scores = jax.lax.scan(take, scores, tuple(np.array(c, np.int32) for c in columns))[0]
        return values.at[..., index].set(jnp.moveaxis(scores[np.array(results)], 0, -1))


@functools.lru_cache(maxsize=64)
def _program(
    edges: tuple[Edge, ...], order: tuple[int, ...], drawing: bool
) -> tuple[list[_Step], int, list[int]]:
    """The steps, the number of places that they need, and the places of the results."""
    # For each conditional score, the edge that brought in the last of the variables given.
    last = {
        (own, frozenset((other, *edge.given))): (k, other, SIGNS[edge.rotation][::way])
        for k, edge in enumerate(edges)
        for own, other, way in ((edge.first, edge.second, 1), (edge.second, edge.first, -1))
    }
    tops = [
        max(
            (key for key in last if key[0] == own and key[1] <= set(order[:i])),
            key=lambda key: len(key[1]),
            default=(own, frozenset()),
        )
        for i, own in enumerate(order)
    ]
    plain = [(own, frozenset()) for own in order]
    places = {key: i for i, key in enumerate(tops if drawing else plain)}
    steps, size = [], len(order)

    def add(key: Any, source: Any, target: Any, inverse: bool) -> None:
        nonlocal size
        k, other, signs = last[key]
        pair = place(source), place((other, key[1] - {other}))
        if edges[k].family == "independent":
            places[target] = pair[0]
            return
        places[target], size = size, size + 1
        steps.append(_Step((edges[k].family, inverse), k, *pair, size - 1, signs))

    def lower(key: Any) -> Any:
        return key[0], key[1] - {last[key][1]}

    def place(key: Any) -> int:
        if key not in places:
            add(key, lower(key), key, False)
        return places[key]

    for key in tops if drawing else ():
        while key[1]:
            add(key, key, key := lower(key), True)
    results = list(map(place, plain if drawing else tops))
    return steps, size, results
