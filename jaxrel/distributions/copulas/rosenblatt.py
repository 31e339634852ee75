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
# The place of the log density in a `Pair`, after the map and its inverse.
_DENSITY = 2


class Edge(NamedTuple):
    """A pair copula between two variables, given some others."""

    first: Any
    second: Any
    given: tuple[Any, ...]
    family: str
    rotation: int


class _Step(NamedTuple):
    """`kind` is a family and a part of its `Pair`. It reads two scores, and writes a third."""

    kind: tuple[str, int]
    edge: int
    source: int
    other: int
    target: int
    signs: tuple[int, ...]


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
        return self._mapped(u, True)

    @filter_jit
    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return self._mapped(z, False)

    def log_density(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        steps, size, _ = _program(self.edges, self.order, False)
        # An edge may give the conditional score of both its variables, but counts once.
        each = {step.edge: step for step in steps}.values()
        needed = {place for step in each for place in (step.source, step.other)}
        terms = [
            step._replace(kind=(step.kind[0], _DENSITY), target=size + i)
            for i, step in enumerate(each)
        ]
        steps = [step for step in steps if step.target in needed] + terms
        return self._run(z, steps, size + len(terms))[size:].sum()

    def _mapped(self, values: Array, drawing: bool) -> Array:
        steps, size, results = _program(self.edges, self.order, drawing)
        scores = self._run(values, steps, size)[np.array(results)]
        return values.at[..., np.array(self.order)].set(jnp.moveaxis(scores, 0, -1))

    def _run(self, values: Array, steps: list[_Step], size: int) -> Float[Array, "size *batch"]:
        kinds, index = sorted({step.kind for step in steps}), np.array(self.order)
        # Beyond this a tail probability underflows.
        reach = 36.0 if values.dtype == jnp.float64 else 12.0

        def apply(family: str, part: int, signs: Array, pair: Array, parameters: Array) -> Array:
            own, given = (jnp.clip(signs[i] * pair[i], -reach, reach) for i in (0, 1))
            found = FAMILIES[family][part](own, given, parameters[0], parameters[1])
            return found if part == _DENSITY else signs[0] * jnp.clip(found, -reach, reach)

        def take(scores: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            kind, edge, source, other, target, signs = step
            maps = [functools.partial(apply, *one) for one in kinds]
            pair = jnp.stack([scores[source], scores[other]])
            found = jax.lax.switch(kind, maps, signs, pair, self.parameters[edge])
            return scores.at[target].set(found), None

        columns = zip(*((kinds.index(s.kind), *s[1:]) for s in steps), strict=True)
        scores = jnp.zeros((size, *values.shape[:-1]), values.dtype)
        scores = scores.at[: len(index)].set(jnp.moveaxis(values[..., index], -1, 0))
        table: Any = tuple(np.array(column, np.int32) for column in columns)
        return jax.lax.scan(take, scores, table)[0] if steps else scores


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
        steps.append(_Step((edges[k].family, int(inverse)), k, *pair, size - 1, signs))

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
