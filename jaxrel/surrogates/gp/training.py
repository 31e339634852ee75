"""The hyperparameters of a GP: the mode of the restricted likelihood times weak priors."""

from typing import Literal, NamedTuple, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tinygp import kernels

from jaxrel import _progress
from jaxrel._compile import filter_jit
from jaxrel._minimise import Minimum, minimise
from jaxrel.errors import ReliabilityError
from jaxrel.surrogates.gp.kernel import Covariance, count_parameters, tuned
from jaxrel.surrogates.gp.posterior import (
    Design,
    Factors,
    Posterior,
    dot,
    factorise,
    runs_covariance,
)
from jaxrel.surrogates.gp.slopes import Slopes
from jaxrel.surrogates.gp.trend import PolynomialTrend

Noise: TypeAlias = Literal["learn"] | Float[np.ndarray, " n"]

# Standard deviations of the normal priors on logarithms. The lengths share one factor, and each
# has its own besides, so that a few runs cannot declare an input idle.
_AMPLITUDE, _NOISE, _SHARED_LENGTH, _OWN_LENGTH, _KERNEL = 3.0, 4.0, 1.5, 1.0, 1.5
_LEAST_LOG, _SHORTEST = -14.0, 0.02
# Axes that were chosen from the runs fit them too well. Each is taken to be this far off, so that
# no direction counts as idle before the runs have shown it to be.
_TILT = 0.05
# Rows on which the starts compete, if there are many more.
_HEAT, _STEPS = 256, 100


@final
class Family(eqx.Module):
    """The GPs among which a fit chooses.

    A member is a vector of logarithms: the amplitude, the noise, the lengths over their typical
    value, and the factors on the kernel's own parameters.
    """

    kernel: kernels.Kernel
    learned_noise: Float[np.ndarray, ""]
    trend: str | PolynomialTrend
    axes: Float[np.ndarray, "dim dim"] | None = None

    def member(self, logs: Float[Array, " p"], design: Design) -> tuple[Covariance, Array]:
        """The covariance, and the variance of each run's noise."""
        dim = design.z.shape[1]
        variance, noise = jnp.exp(2 * jnp.maximum(logs[:2], _LEAST_LOG))
        lengths = _SHORTEST + 2 * dim**0.5 * jnp.exp(logs[2 : 2 + dim])
        axes = None if self.axes is None else jnp.asarray(self.axes)
        if axes is not None:
            sizes = jnp.linalg.norm(axes, axis=0)
            lengths = sizes / jnp.hypot(sizes / lengths, jnp.linalg.norm(sizes / lengths) * _TILT)
        covariance = Covariance(tuned(self.kernel, logs[2 + dim :]), variance, lengths, axes)
        # Gradients jump at a kink, and an adjoint solver's are often rough, so they may have noise.
        noisy = self.learned_noise if design.directions is None else design.directions.any(axis=1)
        return covariance, design.noise + noisy * noise


class Fitted(NamedTuple):
    """A trained GP.

    Attributes:
        noise_std: Of each run.
        cost: The negative log posterior density, by which fits to other responses compare.
    """

    posterior: Posterior
    logs: Float[np.ndarray, " p"]
    noise_std: Float[np.ndarray, " n"]
    cost: float
    converged: bool


def padded_size(n: int) -> int:
    """One of few sizes, so that a growing design is seldom compiled again."""
    if n <= 256:
        return max(64, 1 << (n - 1).bit_length())
    step = 128 if n <= 768 else 1 << (n.bit_length() - 3)
    return -(-n // step) * step


def train(
    kernel: kernels.Kernel,
    trend: str | PolynomialTrend,
    z: Float[np.ndarray, "n dim"],
    y: Float[np.ndarray, " n"],
    noise: Noise,
    *,
    starts: int,
    rng: np.random.Generator,
    earlier: Fitted | None = None,
    slopes: Slopes | None = None,
    axes: Float[np.ndarray, "dim dim"] | None = None,
) -> Fitted:
    """The best GP from some fresh starts, and from one fitted to fewer of the runs."""
    runs, learned = len(y), isinstance(noise, str)
    dtype = jnp.result_type(float)
    axes = None if axes is None else axes.astype(dtype)
    family = Family(kernel, np.asarray(learned, dtype), trend, axes)
    centre = 0.0 if trend == "zero" else y.mean()
    scale = np.sqrt(np.mean((y - centre) ** 2))
    if not scale > 100 * np.finfo(dtype).eps * abs(centre):
        scale = abs(centre) or 1.0
    variances = np.zeros(runs) if isinstance(noise, str) else (noise / scale) ** 2
    columns = [z, (y - centre) / scale, variances, np.ones(runs)]
    if slopes is not None:
        ones = np.ones(len(slopes.runs))
        more = (z[slopes.runs], slopes.values / scale, 0 * ones, ones, slopes.directions)
        columns = [np.concatenate(pair) for pair in zip([*columns, 0 * z], more, strict=True)]
    n = len(columns[0])

    def design(rows: np.ndarray) -> Design:
        more = padded_size(len(rows)) - len(rows)
        padded = [np.concatenate([a[rows], np.zeros((more, *a.shape[1:]))]) for a in columns]
        return Design(*(np.asarray(a, dtype) for a in (*padded[:4], centre, scale, *padded[4:])))

    whole = design(np.arange(n))
    points = _starts(starts, z.shape[1], count_parameters(kernel), rng)
    thorough = bool(points) and n <= 1.5 * _HEAT
    if points and not thorough:
        points = [_best(family, design(rng.permutation(n)[:_HEAT]), points, _STEPS)[0]]
    if earlier is not None:
        points.insert(0, earlier.logs)
    logs, cost, converged = _best(family, whole, points, _STEPS if starts else 20)
    if starts and not converged:
        logs, cost, converged = _best(family, whole, [logs], 3 * _STEPS)
    posterior, noise_variance = _condition(family, whole, logs.astype(dtype))
    if learned and not thorough and _noise_share(posterior, noise_variance) < 0.5:
        # With many inputs, a rough GP can pass through the noise. A few rows may favour that, and
        # no gradient leads out of it.
        smooth = _starts(1, z.shape[1], count_parameters(kernel), rng)
        if (other := _best(family, whole, smooth, _STEPS))[1] < cost:
            logs, cost, converged = other
            posterior, noise_variance = _condition(family, whole, logs.astype(dtype))
    noise_std = scale * np.sqrt(np.asarray(noise_variance, float)[:runs])
    return Fitted(posterior, logs, noise_std, cost + n * np.log(scale), converged)


def _noise_share(posterior: Posterior, noise_variance: Array) -> float:
    """How much of a run's variance, given the other runs, the GP puts down to noise."""
    precision = np.sum(np.asarray(posterior.factors.whitening) ** 2, axis=0)
    return float(precision @ np.asarray(noise_variance) / np.sum(posterior.design.used))


def _starts(count: int, dim: int, own: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Smooth and noisy, smooth and exact, rough and exact, and then random ones."""
    fixed = [(0.5, -1.0, 0.0), (1.5, -6.0, 0.5), (0.0, -3.0, -1.5)]
    points = [np.r_[amplitude, noise, np.full(dim, length), np.zeros(own)]
              for amplitude, noise, length in fixed]  # fmt: skip
    while len(points) < count:
        points.append(points[len(points) % 3] + rng.standard_normal(2 + dim + own))
    return points[:count]


def _best(
    family: Family, design: Design, starts: list[np.ndarray], steps: int
) -> tuple[np.ndarray, float, bool]:
    dtype = design.z.dtype
    found = []
    for start in starts:
        found.append(_descend(family, design, start.astype(dtype), np.asarray(steps)))
        _progress.advance("trials")
    logs, value, _, converged = min(found, key=lambda each: float(each.value))
    if not np.isfinite(float(value)):
        raise ReliabilityError(
            "the covariance of the runs could not be factorised. The kernel may not be positive "
            f"definite in {design.z.shape[1]} dimensions: give it distance=L2Distance(), or use "
            "the default kernel."
        )
    return np.array(logs, float), float(value), bool(converged)


def _log_prior(logs: Float[Array, " p"], dim: int) -> Float[Array, ""]:
    lengths, own = logs[2 : 2 + dim], logs[2 + dim :]
    shared = lengths.mean()
    squares = ((logs[0] - 1) / _AMPLITUDE) ** 2 + ((logs[1] + 3) / _NOISE) ** 2
    squares += (shared / _SHARED_LENGTH) ** 2 + jnp.sum(((lengths - shared) / _OWN_LENGTH) ** 2)
    return -0.5 * (squares + jnp.sum((own / _KERNEL) ** 2))


def _loss(family: Family, design: Design, logs: Float[Array, " p"]) -> Float[Array, ""]:
    matrix = runs_covariance(*family.member(logs, design), design)
    fixed = jax.lax.stop_gradient(matrix)
    factors = factorise(fixed, design, family.trend)
    # The closed-form gradient, which spares autodiff the factorisation, enters as a term of zero.
    change = jnp.sum(_sensitivity(factors) * (matrix - fixed))
    return 0.5 * (factors.deviance + change) - _log_prior(logs, design.z.shape[1])


def _sensitivity(factors: Factors) -> Float[Array, "n n"]:
    """The derivative of the deviance with respect to the runs' covariance."""
    lost = jnp.concatenate([factors.trend_rows, factors.weights[None]])
    return dot(factors.whitening.T, factors.whitening) - dot(lost.T, lost)


@filter_jit
def _descend(family: Family, design: Design, start: np.ndarray, steps: np.ndarray) -> Minimum:
    # Many runs pin the noise far more tightly than the rest.
    unit = jnp.ones_like(start).at[1].set(jax.lax.rsqrt(1 + design.used.sum() / 8)) / 2

    def loss(point: Array) -> tuple[Array, None]:
        return _loss(family, design, unit * point + start), None

    found = minimise(loss, jnp.zeros_like(start), max_steps=jnp.asarray(steps), tolerance=3e-3)
    return found._replace(point=unit * found.point + start)


@filter_jit
def _condition(family: Family, design: Design, logs: np.ndarray) -> tuple[Posterior, Array]:
    covariance, noise = family.member(jnp.asarray(logs), design)
    factors = factorise(runs_covariance(covariance, noise, design), design, family.trend)
    if isinstance(family.trend, str):
        return Posterior(covariance, design, factors, family.trend), noise
    return Posterior(covariance, design, factors, "polynomial", family.trend), noise
