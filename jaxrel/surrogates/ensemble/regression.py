"""One smooth function of the inputs: its posterior, and the search for its basis."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxrel.surrogates.ensemble import features as terms
from jaxrel.surrogates.ensemble.features import Features, knots_of
from jaxrel.surrogates.ensemble.smoothing import Prior, smooth

Vector = Float[np.ndarray, " n"]

# In degrees of freedom. An idle group of terms keeps little in the fit, and with several inputs
# drops out unless it earns its price. It keeps more in the draws, since a term that the runs do not
# show may still matter where Pf comes from.
_FIT_FLOOR, _PRICE, _DRAW_FLOOR = 0.03, 0.7, 0.5
# The first prior variance of each part of `Features`.
_FIRST_VARIANCES = np.array([100, 0.1, 1e-3, 1e-3, 1e-3, 1e-3, 0.05])
_GRADIENT_ROWS, _CHUNK = 400, 8_192


@final
class Regression(eqx.Module):
    """A fitted function. Each column of `changes` is a posterior draw less the `coefficients`."""

    features: Features
    coefficients: Float[Any, " terms"]
    changes: Float[Any, "terms draws"]


class Search:
    """A penalised regression whose directions and bumps follow the fit, from step to step.

    Args:
        t: The standardised inputs.
        axes: Those that get a spline each.
        sums: The number of weighted sums of all inputs that get one too.
        active: How many of those the runs can afford. The others are zero, as are the bumps if
            all are, so that fits to any number of runs share their compiled code.
        quadratic: Whether squares and products are terms.
    """

    def __init__(
        self,
        t: Float[np.ndarray, "dim n"],
        axes: Int[np.ndarray, " axes"],
        *,
        sums: int,
        active: int,
        intervals: int,
        bumps: int,
        quadratic: bool,
    ) -> None:
        dim, self.intervals, self.active = len(t), intervals, min(active, sums)
        self.several = sums > 0
        directions = np.vstack([np.eye(dim)[axes], np.zeros((sums, dim))])
        idle = np.zeros((sums, intervals + 1)), np.zeros((dim, dim)), np.zeros((bumps, dim))
        knots = knots_of(directions @ t, intervals)
        self.features = Features(directions, knots, *idle, len(axes) * quadratic)
        self.part, group = self.features.groups()
        unused = (self.part == terms.SQUARES) & (not quadratic)
        self.first = np.where(unused, 0.0, _FIRST_VARIANCES[self.part])
        free = ~np.isin(self.part, (terms.CONSTANT, terms.TURNS)) & ~unused
        self.prior = Prior(group, self.first, np.ones(len(group)), free)
        self.move(t)

    def move(self, t: Float[np.ndarray, "dim n"]) -> None:
        """To these values of the inputs."""
        self.t, self.design = t, self.features(t, np)

    def step(self, target: Vector, weights: Vector, updates: int = 6, price: float = 0.0) -> Vector:
        """Fit to values whose precisions are `weights`, and return the fitted ones.

        A group of terms must earn at least `price` degrees of freedom.
        """
        root = np.sqrt(weights)
        scaled = self.design * root
        self.gram, self.moments, self.weights = scaled @ scaled.T, scaled @ (root * target), weights
        hyperprior = _FIT_FLOOR, max(_PRICE * self.several, price, 1e-9)
        self.ridge = smooth(self.gram, self.moments, self.prior, updates, hyperprior)
        self.prior = self.ridge.prior
        return self.ridge.coefficients @ self.design

    def at(self, t: Float[np.ndarray, "dim m"]) -> Float[np.ndarray, " m"]:
        """The fitted function."""
        chunks = np.array_split(t, -(-t.shape[1] // _CHUNK), axis=1)
        return np.concatenate([self.ridge.coefficients @ self.features(c, np) for c in chunks])

    def leverage(self) -> Vector:
        """The weight of each run in its own fitted value."""
        return self.weights * np.sum((self.ridge.root.T @ self.design) ** 2, axis=0)

    def turn(self, *, afresh: bool = False, bumps: bool = False) -> None:
        """A Gauss-Newton step of the directions; or `afresh`, the main axes of the gradient."""
        f, t, c = self.features, self.t, self.ridge.coefficients
        if not self.active:
            return
        sums = len(f.slopes)
        directions, slopes, metric, centres = f.directions.copy(), f.slopes, f.metric, f.centres
        if afresh:
            gradients = self._gradients()
            axes = np.linalg.eigh(np.cov(gradients))[1].T[::-1]
            directions[-sums:] = np.vstack([gradients.mean(axis=1), axes])[:sums]
            self.prior = self.prior._replace(shared=self.first, own=np.ones(len(c)))
        else:
            directions[-sums:] += c[self.part == terms.TURNS].reshape(sums, -1)
            splines = c[self.part == terms.SPLINES].reshape(len(directions), -1)
            slopes = np.column_stack([c[self.part == terms.SQUARES], splines])[-sums:]
        directions[len(directions) - sums + self.active :] = 0.0
        directions[-sums:] /= (directions[-sums:] @ t).std(axis=1)[:, None] + 1e-12
        if bumps:
            metric, centres = _bumps(t, self._gradients(), len(centres))
        knots = knots_of(directions @ t, self.intervals)
        self.features = Features(directions, knots, slopes, metric, centres, f.paired)
        self.move(t)

    def result(self, draws: int, rng: np.random.Generator) -> Regression:
        """The draws leave the mean over the runs alone, since the residual's families price it."""
        wide = smooth(self.gram, self.moments, self.prior, 14, (_DRAW_FLOOR, 1e-9))
        changes = wide.root @ rng.standard_normal((len(wide.root), draws))
        changes += (wide.coefficients - self.ridge.coefficients)[:, None]
        changes[0] -= self.gram[0] @ changes / self.gram[0, 0]
        return Regression(self.features, self.ridge.coefficients, changes.astype(np.float32))

    def _gradients(self) -> Float[np.ndarray, "dim rows"]:
        t, c = self.t[:, :_GRADIENT_ROWS], self.ridge.coefficients
        moved = [c @ self.features(t + 0.1 * unit[:, None], np) for unit in np.eye(len(t))]
        return (np.array(moved) - c @ self.design[:, :_GRADIENT_ROWS]) / 0.1


def _bumps(t: np.ndarray, gradients: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A metric that shrinks idle directions, and centres spread over the runs by k-means++."""
    values, axes = np.linalg.eigh(gradients @ gradients.T)
    metric = (axes * np.maximum(values / (values[-1] + 1e-300), 0) ** 0.25).T
    v, rng = (metric @ t).T, np.random.default_rng(0)
    gaps, rows = np.full(len(v), np.inf), [0]
    for _ in range(count - 1):
        gaps = np.minimum(gaps, np.sum((v - v[rows[-1]]) ** 2, axis=1) + 1e-12)
        rows.append(rng.choice(len(v), p=gaps / gaps.sum()))
    width = 2 * np.sqrt(gaps.mean()) + 0.2
    return metric / width, v[rows] / width
