"""Synthetic problems for active learning from a seed, each with its exact Pf.

A problem has 2 to 20 inputs and one shape of failure region. Half have a second in series, whose
margin is up to ten times as steep, so that the first hides it wherever the design is safe. All are
rotated, so that no mode lies along an input.
"""

from typing import Any

import jax.numpy as jnp
import limit_states as shapes
import numpy as np
from scipy import optimize, stats

import jaxrel as rel
from jaxrel.catalog import Entry

DIMENSIONS = (2, 3, 4, 6, 10, 20)
# Each shape, and the most variables that it may have.
FIRST = (
    (shapes.plane, 1),
    (shapes.paraboloid, 8),
    (shapes.waves, 2),
    (shapes.weakest, 5),
    (shapes.correlated, 5),
    (shapes.cut_sets, 4),
    (shapes.skewed_sum, 10),
    (shapes.shell, 3),
)
SECOND = ((shapes.plane, 1), (shapes.plane, 1), (shapes.paraboloid, 3))
BENDS = (lambda m: m, lambda m: m, lambda m: jnp.expm1(m / 4), lambda m: 4 * jnp.arctan(m / 4))


def generated(seed: int) -> Entry:
    """Pf lies between 1e-6 and 1e-2, and the entry's source names the shapes."""
    rng = np.random.default_rng([1, seed])
    dim, target = DIMENSIONS[seed % len(DIMENSIONS)], 10 ** rng.uniform(-6, -2)
    hidden = rng.uniform(0.3, 0.7) * (rng.random() < 0.5)
    parts, names, start = [], [], 0
    for kinds, share in ((FIRST, 1 - hidden), (SECOND, hidden))[: 1 + (hidden > 0)]:
        room = dim - start - (hidden > 0 and not parts)
        make, most = kinds[rng.integers(len(kinds)) * (room > 1)]
        shape = make(rng, min(most, room))
        t = optimize.brentq(lambda t: shape.pf(t) - share * target, -40, 60)  # noqa: B023
        parts.append((shape, t, start, 10 ** rng.uniform(0, bool(parts))))
        names.append(f"{make.__name__} {shape.size}")
        start += shape.size
    rotation, bend = stats.ortho_group.rvs(dim, random_state=rng), BENDS[rng.integers(len(BENDS))]

    def g(x: Any) -> Any:
        v = rotation @ x["u"]
        margins = [k * shape.g(v[i : i + shape.size], t) for shape, t, i, k in parts]
        return bend(jnp.min(jnp.stack(margins)))

    pf = 1 - np.prod([1 - shape.pf(t) for shape, t, *_ in parts])
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1.0)})
    return Entry(rel.Problem(g, inputs), float(pf), f"{' or '.join(names)} in {dim}")
