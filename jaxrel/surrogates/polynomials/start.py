"""Where both emulators start: a mean and a scale by feasible generalised least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrel.surrogates.polynomials.basis import Basis, candidate_bases
from jaxrel.surrogates.polynomials.likelihood import Coefficients, Term
from jaxrel.surrogates.polynomials.regression import SparseFit, sparse_fit
from jaxrel.surrogates.runs import NO_SCATTER, Runs
from jaxrel.surrogates.warp import Warp, likeliest_strength

# The likelihood search that follows uses every run, and adds what these could not show.
_MAX_ROWS = 6000


class Start(NamedTuple):
    """A first fit of `y`, the standardised and warped responses. A lower `score` wins."""

    score: float
    basis: Basis
    warp: Warp
    y: Float[np.ndarray, " n"]
    rows: np.ndarray
    mean: SparseFit
    log_std: SparseFit

    @property
    def implied(self) -> frozenset[Term]:
        """The mean's linear term in the trend, if there is one: its slopes stand for it."""
        families = np.eye(len(self.basis.max_degrees), dtype=int).tolist()
        return frozenset(Term(0, tuple(i)) for i in families[len(self.basis.polynomials.scale) :])


def as_terms(fit: SparseFit, predictor: int, factor: float = 1.0) -> Coefficients:
    """A least-squares fit as the coefficients of one predictor, the constant first."""
    pairs = zip(fit.indices.tolist(), fit.coefficients, strict=True)
    return {Term(predictor, tuple(index)): factor * value for index, value in pairs}


def first_fits(runs: Runs, degrees: tuple[int, int], *, warp: bool) -> list[Start]:
    """Alternate sparse fits of the mean and of the log scatter, in the coordinates that suit best.

    `degrees` are the highest of the two fits, and `warp` allows a warp of the response.
    Returns the best start and, if that is warped, the best one that is not.
    """
    n = len(runs.y)
    # At random, since evenly spaced rows of a low-discrepancy design are no fair sample.
    rows = np.sort(np.random.default_rng(0).permutation(n)[:_MAX_ROWS])
    price = np.log(len(rows))

    def attempt(basis: Basis, strength: float) -> Start:
        warp = Warp.fitting(runs.y, strength)
        y, log_slope = warp.forward(runs.y, np)
        score, mean, log_std = _alternate(basis.rows(rows), y[rows], *degrees)
        score += price * (strength != 0) - 2 * log_slope[rows].sum()
        return Start(score, basis, warp, y, rows, mean, log_std)

    starts = []
    for basis in candidate_bases(runs, max(degrees)):
        plain = attempt(basis, 0.0)
        strength = _best_strength(plain, runs.y) if warp else 0.0
        for level in {0.0, strength}:
            start = attempt(basis, level) if level else plain
            starts.append(start)
            direction = _slopes(basis, start.mean)
            if np.count_nonzero(direction) > 1:
                start = attempt(basis.along(direction, runs.x), level)
                score = start.score + price * (np.count_nonzero(direction) - 1)
                mean = _without_trend_term(start.basis, start.mean)
                starts.append(start._replace(score=score, mean=mean))
    best, *others = sorted(starts, key=lambda start: start.score)
    return [best, next(s for s in others if not s.warp.bend)] if best.warp.bend else [best]


def _best_strength(plain: Start, y: Float[np.ndarray, " n"]) -> float:
    """The warp under which a sparse mean with constant scatter is likeliest; zero if none is."""
    basis, degree = plain.basis.rows(plain.rows), max(plain.mean.degree, 1)

    def deviance(strength: float) -> float:
        warped, log_slope = Warp.fitting(y, strength).forward(y[plain.rows], np)
        fit = sparse_fit(basis, warped, np.ones(len(warped)), degree, q_norms=(1.0,))
        return fit.score + len(warped) * np.log(warped.var()) - 2 * log_slope.sum()

    strength, least = likeliest_strength(deviance, y)
    return strength if least < deviance(0.0) - np.log(len(plain.rows)) else 0.0


def _slopes(basis: Basis, mean: SparseFit) -> Float[np.ndarray, " dim"]:
    """The linear trend of the mean in the standardised columns.

    A response that bends along its trend, as any product of factors does, has many mixed terms
    of one sign, each too small to be selected, whose sum sets the tail. Polynomials of the trend
    itself hold them all in one coefficient a degree, which is a basis adaptation in the manner of
    Tipireddy and Ghanem (2014).
    """
    linear = mean.indices.sum(axis=1) == 1
    return mean.coefficients[linear] @ mean.indices[linear] / basis.polynomials.b[:, 0]


def _without_trend_term(basis: Basis, mean: SparseFit) -> SparseFit:
    """The same mean with a slope for each column, which the likelihood can then refine."""
    p = basis.polynomials
    terms = dict(zip(map(tuple, mean.indices.tolist()), mean.coefficients, strict=True))
    *units, trend = map(tuple, np.eye(len(p.a), dtype=int).tolist())
    factor = terms.pop(trend, 0.0) / p.b[-1, 0]
    terms[(0,) * len(trend)] += factor * (p.directions[0] @ p.a[:-1, 0] - p.a[-1, 0])
    for axis in np.flatnonzero(p.directions[0]):
        slope = factor * p.directions[0, axis] * p.b[axis, 0]
        terms[units[axis]] = terms.get(units[axis], 0.0) + slope
    return mean._replace(indices=np.array(list(terms)), coefficients=np.array(list(terms.values())))


def _alternate(
    basis: Basis, y: Float[np.ndarray, " n"], mean_degree: int, scale_degree: int
) -> tuple[float, SparseFit, SparseFit]:
    """The information criterion, the mean and the log standard deviation."""
    ones = np.ones(len(y))
    rounding = 30 * float(jnp.finfo(jnp.result_type(float)).eps)

    def one_round(weights: np.ndarray, std: np.ndarray | None) -> tuple[SparseFit, SparseFit]:
        mean = sparse_fit(basis, y, weights, mean_degree)
        size = np.abs(y - mean.fitted)
        if size.mean() < max(1e-9, rounding):
            raise ValueError(NO_SCATTER)
        # The offset keeps residuals near zero from dominating the logarithm.
        target = np.log(size + 0.3 * (size.mean() if std is None else std))
        log_std = sparse_fit(basis.for_scatter(), target, ones, scale_degree)
        shift = np.log(np.mean(size * np.exp(-log_std.fitted)) * np.sqrt(np.pi / 2))
        log_std.coefficients[0] += shift
        return mean, log_std._replace(fitted=log_std.fitted + shift)

    mean, log_std = one_round(ones, None)
    for _ in range(2):
        std = np.exp(log_std.fitted)
        huber = 1 / np.maximum(1, np.abs(y - mean.fitted) / (3 * std)) ** 2
        mean, log_std = one_round(huber / np.maximum(std, np.quantile(std, 0.01)) ** 2, std)
    z = (y - mean.fitted) * np.exp(-log_std.fitted)
    # A Student likelihood, so that a few outliers do not choose the basis.
    deviance = np.sum(2 * log_std.fitted + 21 * np.log1p(z**2 / 20))
    return deviance + np.log(len(y)) * (len(mean.indices) + len(log_std.indices)), mean, log_std
