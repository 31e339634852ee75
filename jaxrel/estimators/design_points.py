"""All the design points that matter, from several searches.

The first search starts at the origin. Wide random probes then look for failure that no design
point so far explains, and each further search starts from the nearest such probe.
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel.distributions.special import log_ndtr, ndtri_exp
from jaxrel.estimators.normal import normal_points
from jaxrel.estimators.search import Point, search
from jaxrel.estimators.status import Status
from jaxrel.problems.arguments import as_count
from jaxrel.problems.standard import StandardLimitState, Table
from jaxrel.problems.tally import Ledger, NanTally

_PROBES = 256
# What lies this much further out than the nearest design point holds too little to matter.
_RELEVANT = 1.5


@final
class DesignDetails(eqx.Module):
    """The design points, nearest first. Rows from `count` on are NaN.

    Attributes:
        betas: The signed distance of each from the origin of standard normal space.
        u: The points in that space.
        alphas: The unit vector along which `g` falls fastest at each.
        design_points: The points as a table of the inputs and latent variables.
        importance: For each variable, its share alpha^2 of the variance of `g` at the nearest
            point. For dependent inputs it is the share that earlier inputs do not explain.
        curvatures: For SORM, the principal curvatures. A positive one bends away from the origin.
    """

    count: Int[Array, "*batch"]
    betas: Float[Array, "*batch starts"]
    u: Float[Array, "*batch starts dim"]
    alphas: Float[Array, "*batch starts dim"]
    design_points: Table
    importance: Table
    curvatures: Float[Array, "*batch starts tangents"] | None = None

    @property
    def design_point(self) -> Table:
        """The nearest design point."""
        axis = self.count.ndim
        return {name: jnp.take(values, 0, axis) for name, values in self.design_points.items()}


class Found(NamedTuple):
    """The distinct ends of the searches, those that converged first and the nearest first.

    Attributes:
        sign: -1 if the origin fails, so that the points' half-spaces make up the safe region.
        useful: Which points lie on G = 0. At a kink, one does without having converged.
        strays: Probes that failed where no design point explains it; zero for the others.
        crowded: Whether the last start still found a new region, with more to try.
        undefined: Whether a run that `on_nan="safe"` excuses lies in the points' failure region.
    """

    points: Point
    sign: Float[Array, ""]
    useful: Bool[Array, " starts"]
    strays: Float[Array, "probes dim"]
    crowded: Bool[Array, ""]
    undefined: Bool[Array, ""]
    ledger: Ledger

    @property
    def converged(self) -> Bool[Array, " starts"]:
        return self.useful & self.points.converged

    @property
    def distances(self) -> Float[Array, " starts"]:
        """Of each useful point from the origin; infinite for the others."""
        points = self.points
        distances = jnp.where(points.converged, self.sign * points.beta, _norm(points.u))
        return jnp.where(self.useful, distances, jnp.inf)

    @property
    def nans(self) -> NanTally:
        """The tally, or with no NaN in it, the point to name if the search has failed."""
        stuck = self.points.u[jnp.argmax(self.useful & ~self.converged)]
        nans = self.ledger.nans
        return NanTally(nans.count, jnp.where(nans.any, nans.first, jnp.nan_to_num(stuck)))

    def status(self) -> Status:
        """Whether the points' planes stand for the failure region."""
        relevant = self.distances < self.distances.min() + _RELEVANT
        return Status.first_of(
            ("not_converged", ~self.useful.any() | (relevant & ~self.converged).any()),
            ("many_regions", self.crowded),
            ("undefined_nearby", self.undefined),
        )

    def details(self, limit_state: StandardLimitState, shown: Bool[Array, " starts"]) -> Any:
        """The `shown` points, which come first, for the user."""

        def padded(values: Array) -> Array:
            return jnp.where(shown.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)

        points, (x, z) = self.points, limit_state.physical(jnp.nan_to_num(self.points.u))
        table = x | {f"latent {name}" if name in x else name: v for name, v in z.items()}
        importance, start = {}, 0
        for name, values in table.items():
            part = points.alpha[0, start : start + values[0].size]
            importance[name], start = (part**2).reshape(values.shape[1:]), start + len(part)
        betas, u, alphas, table = jax.tree.map(padded, (points.beta, points.u, points.alpha, table))
        return DesignDetails(shown.sum(), betas, u, alphas, table, importance)


@final
class Starts(eqx.Module):
    """The settings of the searches: the most of them, and the most steps in each."""

    starts: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, starts: int, max_steps: int) -> None:
        self.starts, self.max_steps = as_count(starts, "starts"), as_count(max_steps, "max_steps")

    def find(self, limit_state: StandardLimitState, key: PRNGKeyArray, method: str) -> Found:
        """Search for the design points. `method` is the caller's name, for its refusal."""
        if limit_state.keyed:
            raise TypeError(
                f"{method} needs design points, which a g(x, key) does not have: its randomness is "
                "hidden. Use Auto() or SubsetSimulation(), or declare that randomness as latent=."
            )
        dim, starts = limit_state.dim, self.starts
        noise = normal_points(key, _PROBES // 2, dim)
        directions = jnp.concatenate([noise, -noise])

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            index, start, found, probes, values, untried, _ = state
            point, value, ledger = search(limit_state, start, found.ledger, self.max_steps)
            sign = jnp.where(index > 0, found.sign, jnp.where(value < 0, -1.0, 1.0))
            nans = ledger.nans.add(start[None], jnp.isnan(value)[None] & (index == 0))
            ledger, useful = Ledger(ledger.calls, nans), _on_boundary(point, sign)
            if starts > 1:
                distance = jnp.where(useful, _norm(point.u), jnp.inf)
                probes, values, ledger = jax.lax.cond(
                    index == 0,
                    lambda: _probe(limit_state, directions, distance, ledger),
                    lambda: (probes, values, ledger),
                )
            same = found.useful & (_norm(found.points.u - point.u) < 0.2)
            better = point.converged & ~(same & found.converged).any()
            new = useful & (~same.any() | better)
            points = jax.tree.map(lambda a, b: a.at[index].set(b), found.points, point)
            kept = (found.useful & ~(same & new)).at[index].set(new)
            found = found._replace(points=points, sign=sign, useful=kept, ledger=ledger)

            beyond = sign * (probes @ points.alpha.T - points.beta)
            explained = (found.converged & (beyond > -0.1)).any(axis=1)
            cosines = probes @ start / (_norm(probes) * _norm(start))
            untried &= (index == 0) | (cosines < 0.9)
            unexplained = untried & (sign * values <= 0) & ~explained
            # With nothing found and no probe across the boundary, the lowest is the best hope.
            hopeful = untried & jnp.isfinite(values) & ~found.useful.any()
            rank = jnp.where(unexplained.any(), _norm(probes), sign * values)
            wanted = jnp.where(unexplained.any(), unexplained, hopeful) & (starts > 1)
            relevant = found.distances < found.distances.min() + _RELEVANT
            inside = (found.converged & (sign * beyond > 0)).any(axis=1)
            near = _near(probes, found.distances.min())
            found = found._replace(
                strays=jnp.where(((values <= 0) & ~explained)[:, None] & (starts > 1), probes, 0.0),
                crowded=wanted.any() & (2 * relevant.sum() > starts) & relevant[index],
                undefined=((values == jnp.inf) & inside & near).any(),
            )
            start = probes[jnp.argmin(jnp.where(wanted, rank, jnp.inf))]
            return index + 1, start, found, probes, values, untried, wanted.any() & ~ledger.nans.any

        blank, no = jnp.zeros(starts), jnp.asarray(False)
        points = Point(jnp.zeros((starts, dim)), jnp.zeros((starts, dim)), blank, blank)
        found = Found(points, jnp.ones(()), blank > 0, 0 * directions, no, no, Ledger.empty(dim))
        # Just off the origin, where a symmetric problem has no gradient.
        start = 1e-4 * noise[0]
        probes = (directions, jnp.zeros(_PROBES), jnp.ones(_PROBES, bool))
        state = (jnp.int32(0), start, found, *probes, ~no)
        found = jax.lax.while_loop(lambda s: s[-1] & (s[0] < starts), step, state)[2]
        order = jnp.lexsort((found.distances, ~found.converged))
        points = jax.tree.map(lambda a: a[order], found.points)
        return found._replace(points=points, useful=found.useful[order])


def _norm(v: Float[Array, "*batch dim"]) -> Float[Array, "*batch"]:
    return jnp.linalg.norm(v, axis=-1)


def _near(probes: Float[Array, "n dim"], distance: Float[Array, ""]) -> Bool[Array, " n"]:
    """Whether what happens at each probe can matter beside a design point at this distance."""
    reach, others = distance + 2, probes.shape[1] - 1
    return (jnp.abs(probes).max(axis=1) < reach) & (_norm(probes) < jnp.sqrt(reach**2 + 4 * others))


def _on_boundary(point: Point, sign: Float[Array, ""]) -> Bool[Array, ""]:
    """Near G = 0, and not on the far side of a region, where G rises away from the origin."""
    return (jnp.abs(point.gap) < 0.25) & (~point.converged | (sign * point.beta > -1e-2))


def _probe(
    limit_state: StandardLimitState, directions: Array, distance: Array, ledger: Ledger
) -> tuple[Array, Array, Ledger]:
    """Points so wide that one in eight lies beyond a plane at this distance, and G there."""
    probes = directions * jnp.clip(distance / 1.15, 2.0, 4.0)
    values, ledger = ledger.evaluate(limit_state, probes, tolerant=True)
    matters = _near(probes, jnp.where(jnp.isinf(distance), 3.0, distance))
    return (
        probes,
        values,
        Ledger(ledger.calls, ledger.nans.add(probes, jnp.isnan(values) & matters)),
    )


def log_union(
    distances: Float[Array, " k"], alphas: Float[Array, "k dim"], used: Bool[Array, " k"]
) -> Float[Array, " k"]:
    """The log of what each half-space adds to the union of those before it.

    Each loses its largest overlap with an earlier one, so the sum is the upper bound of Ditlevsen
    (1979): exact for two, and close for rare events.
    """
    distances, k = jnp.where(used, distances, 0.0), len(used)
    log_p = log_ndtr(-distances)
    depths = -ndtri_exp(log_p[:, None] + jnp.log((jnp.arange(32) + 0.5) / 32))
    rho = jnp.clip(jnp.nan_to_num(alphas @ alphas.T), -1 + 1e-6, 1 - 1e-6)[..., None]
    scores = (rho * depths[:, None] - distances[:, None]) / jnp.sqrt(1 - rho**2)
    overlaps = jax.scipy.special.ndtr(scores).mean(axis=-1) * (jnp.tri(k, k=-1) * used)
    return jnp.where(
        used, log_p + jnp.log1p(-jnp.minimum(overlaps.max(axis=1), 1 - 1e-6)), -jnp.inf
    )
