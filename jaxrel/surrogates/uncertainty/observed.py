"""A model's exceedance curve against that of its runs, wherever those have counts."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import as_float
from jaxrel.problems.emulated import FitError
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty import effect

_NODES = 20
# The curve's slope is taken over so many levels, since neighbours lie a single run apart.
_CHORD = 8
# A gap must be both this unlikely by chance, and this large a factor.
_CHANCE, _FACTOR = 1e-3, 1.25
# So many tied responses make a step, if the curve falls by this factor there.
_TIES, _STEP = 6, 1.5


@final
class ObservedCurve(eqx.Module):
    """What the runs say of the rarer side of a threshold, in each stretch between `levels`.

    Attributes:
        bounds: The least and the greatest share of the runs' population that may lie there.
        contradicted: Whether the mean of the model's s(x) over the runs is outside those.
        variances: Of the log of that mean, as the runs are only a sample of their inputs.
        inferred: Whether the model's inputs were inferred from that sample.
    """

    levels: Float[Array, " levels"]
    bounds: Float[Array, "2 levels+1"]
    contradicted: Bool[Array, " levels+1"]
    variances: Float[Array, " levels+1"]
    inferred: Bool[Array, ""]

    @staticmethod
    def levels_of(y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " levels"]:
        """Responses whose ranks close in on either end."""
        ranks = np.geomspace(1, len(y) / 2, _NODES).astype(int) - 1
        return np.sort(y)[np.append(ranks, len(y) - 1 - ranks[::-1])]

    @staticmethod
    def of(runs: Runs, cdf: Float[np.ndarray, "levels n"]) -> "ObservedCurve":
        """From the model's CDF at each run, at `levels_of` their responses."""
        levels = ObservedCurve.levels_of(runs.y)
        lower = _tail(runs, -runs.y, -levels[:_NODES], cdf[:_NODES])
        upper = _tail(runs, runs.y, levels[_NODES:][::-1], 1 - cdf[_NODES:][::-1])
        least, most, wrong, variances = np.hstack([lower, [[0], [1], [0], [0]], upper[:, ::-1]])
        return ObservedCurve(
            as_float(levels),
            as_float(np.stack([least, most])),
            jnp.asarray(wrong > 0),
            as_float(variances),
            jnp.asarray(not runs.declared),
        )

    def wrong_at(self, level: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
        """Whether the runs contradict the model's curve there."""
        return self.contradicted[self._stretch(level)]

    def allows(self, threshold: Array, above: bool, pf: Array) -> Bool[Array, ""]:
        """Whether such a share of the runs' population may lie beyond the threshold."""
        least, most = self._bounds(threshold, above)
        return (least <= pf) & (pf <= most)

    def level_error(self, threshold: Float[Array, ""]) -> Float[Array, ""]:
        """The change of a threshold that moves Pf as much as the luck of the runs' inputs does."""
        k = self._stretch(threshold)
        first = jnp.where(k > _NODES, _NODES, 0)
        low = jnp.clip(k - _CHORD // 2, first, first + _NODES - 1 - _CHORD)
        ends = jnp.stack([low, low + _CHORD])
        rise = jnp.diff(jnp.log(self.bounds[1, ends + (k > _NODES)]))[0]
        return jnp.nan_to_num(
            jnp.sqrt(self.variances[k]) * jnp.diff(self.levels[ends])[0] / rise,
            posinf=0.0,
            neginf=0.0,
        )

    def applied(
        self, error: FitError, threshold: Array, above: bool, pf: Array, own: Array
    ) -> FitError:
        """The error of a Pf, with what the runs say of it.

        Under the model's `own` inferred inputs, Pf is a share of the runs' population. Their
        count then bounds it, and the luck of their inputs adds to its error.
        """
        k, own = self._stretch(threshold), own & self.inferred & (pf > 0)
        (least, most), inside = self._bounds(threshold, above), self.allows(threshold, above, pf)
        odds = jnp.where((k > _NODES) == above, 1.0, jnp.fmin(1 / pf - 1, 1.0))
        reach = jnp.log(jnp.stack([pf / least, most / pf]))
        # A Pf near a bound must not seem sure for that.
        reach = jnp.where(own & inside, jnp.maximum(reach, reach.sum().clip(max=4) / 4), jnp.inf)
        error = effect.added(error, jnp.where(own, self.variances[k] * odds**2, 0.0), reach)
        return error.having({"contradicted": self.contradicted[k] | (own & ~inside)})

    def _stretch(self, level: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
        return jnp.sum(self.levels < level[..., None], axis=-1)

    def _bounds(self, threshold: Array, above: bool) -> Float[Array, " 2"]:
        k = self._stretch(threshold)
        return jnp.where((k > _NODES) == above, self.bounds[:, k], 1 - self.bounds[::-1, k])


def _tail(runs: Runs, y: np.ndarray, levels: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The four arrays for the stretch above each of some falling levels."""
    n, blocks, gamma = len(y), runs.blocks, scipy.stats.gamma
    # Too few runs lie beyond the last levels to show the size of their clusters.
    least_effect = blocks.effect_on(y >= np.quantile(y, 0.99))
    effects = np.array([max(blocks.effect_on(y >= level), least_effect) for level in levels])
    # A threshold at a tied response may count the ties or not.
    fewest, many = (
        np.array([np.sum(past(y, c)) for c in levels]) for past in (np.greater, np.greater_equal)
    )
    least = np.nan_to_num(effects * gamma.ppf(_CHANCE, fewest / effects))
    least = np.minimum(least, fewest / _FACTOR) / n
    most = np.maximum(effects * gamma.isf(_CHANCE, many / effects + 1), many * _FACTOR) / n
    means = s.mean(axis=1)
    # A smooth curve cannot follow a step, as that of rounded or capped responses.
    step = (many - fewest >= _TIES) & (many > _STEP * fewest)
    wrong = (means < least) | (means > most) | step
    variances = s.var(axis=1) * [blocks.effect_on(row) for row in s] / (n * means**2 + 1e-300)
    # Each stretch lies between its own level and the one before, or has no upper end.
    before = np.maximum(np.arange(len(levels)) - 1, 0)
    least, variances = np.append(0.0, least[:-1]), np.log1p((variances + variances[before]) / 2)
    return np.stack([least, most, wrong | wrong[before], variances])
