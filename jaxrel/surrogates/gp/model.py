"""A fitted Gaussian process."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import tinygp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxrel import errors
from jaxrel._checks import as_float, concrete, count, finite, show
from jaxrel._compile import filter_jit
from jaxrel._devices import as_mesh, gathered
from jaxrel._minimise import unconverged
from jaxrel._signatures import needs_key
from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.problems import Problem
from jaxrel.problems.arguments import as_key
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.realisations import Draw, Extreme, Variation, widening
from jaxrel.surrogates.base import AbstractDeterministicModel, Matrix
from jaxrel.surrogates.gp import trajectories
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.errors import off_plateau, plateaus, standard_error
from jaxrel.surrogates.gp.posterior import Posterior, jitter
from jaxrel.surrogates.gp.transform import ResponseTransform, restored, transformed
from jaxrel.surrogates.uncertainty.levels import Levels
from jaxrel.surrogates.warp import Warped

# From this many rows on, a prediction is worth compiling for a design without its padding.
_MANY_ROWS = 2**16


@final
class LeaveOneOut(eqx.Module):
    """Each run as the others predict it, with the hyperparameters held.

    Attributes:
        mean: The predictions.
        std: Their standard deviations, which include the run's noise.
        residuals: The errors in those standard deviations, which should look standard normal.
        error: The mean squared error over the variance of the responses.
        coverage: The share of the runs inside their 95% interval.
    """

    mean: Float[np.ndarray, " n"]
    std: Float[np.ndarray, " n"]
    residuals: Float[np.ndarray, " n"]
    error: float
    coverage: float

    def __repr__(self) -> str:
        return (
            f"Leave-one-out on {len(self.mean):,} runs: relative error {self.error:.2g}, 95% "
            f"intervals cover {self.coverage:.0%}, worst run {np.abs(self.residuals).max():.1f} sd"
        )


@final
class GPModel(AbstractDeterministicModel):
    """A fitted Gaussian process (GP). `model(x)` is the distribution of the noise-free response.

    Attributes:
        posterior: The process conditioned on the runs, in the GP's own coordinates.
        transform: The transform of the response that `squash` chose, or None.
        coordinates: The map from the inputs to those coordinates.
        noise_std: The standard deviation of a run's noise; or of each run's, if so given.
        converged: Whether the search found the maximum of the likelihood.
        levels: The values of the inputs that have few of them in the runs.
    """

    posterior: Posterior
    transform: ResponseTransform | None
    coordinates: Coordinates
    noise_std: Float[Array, "..."]
    converged: Bool[Array, ""] | None = None
    levels: Levels | None = None

    @property
    def gaussian_process(self) -> tinygp.GaussianProcess:
        """The fitted prior, as tinygp has it: condition it on the runs' responses.

        Its inputs are matrices with a column for each scalar input. Its mean is the fitted trend,
        whose own uncertainty `model(x)` adds. If the response was transformed, it is a process of
        `model.transform.forward(y)[0]`.
        """
        if self.posterior.design.directions is not None:
            raise ValueError("This GP was fitted to gradients too, which tinygp cannot hold.")
        coordinates, domain, posterior = self.coordinates, self.domain, self.posterior
        design, covariance = posterior.design, posterior.covariance
        z = jnp.asarray(design.z[: int(np.sum(design.used))])
        x = jnp.where(coordinates.gain > 0, z / coordinates.gain + coordinates.centre, domain.low)
        if coordinates.reference is not None:
            x = domain.matrix(coordinates.reference.from_normal(z))
        kernel = tinygp.transforms.Transform(
            lambda x: covariance.scaled(coordinates(x, domain)),
            covariance.kernel * (covariance.variance * design.scale**2),
        )
        return tinygp.GaussianProcess(
            kernel,
            x,
            diag=self.noise_std**2 + jitter(design) * covariance.diagonal(z) * design.scale**2,
            mean=lambda x: posterior.trend_at(coordinates(x, domain)[None])[0],
        )

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log density of the runs' responses under `gaussian_process`."""
        return self.posterior.log_likelihood()

    @property
    def length_scales(self) -> dict[str, Float[Array, "..."]]:
        """The kernel's length for each input: in its own units, or in standard normal ones."""
        gain, covariance = self.coordinates.gain, self.posterior.covariance
        if len(gain) != len(self.domain.low):
            raise ValueError("A RandomField has no length for each of its points.")
        rates = jnp.linalg.norm(covariance.scaled(jnp.eye(len(gain))), axis=1)
        return self.domain.table(1 / (rates * gain))

    def __call__(self, x: Any) -> AbstractDistribution:
        """Predict the noise-free response.

        Args:
            x: A point or a table: a dict from each input to a value or an array, or a DataFrame.

        Returns:
            Its distribution at the point, or at each row. The `std` is the GP's own error.
        """
        return super().__call__(x)

    def _for_rows(self, x: Matrix) -> "GPModel":
        used = concrete(self.posterior.design.used)
        if used is None or x.size < _MANY_ROWS * x.shape[-1]:
            return self
        posterior = self.posterior.trimmed(-(-int(used.sum()) // 8) * 8)
        return dataclasses.replace(self, posterior=posterior)

    @needs_key
    def trajectories(
        self,
        x: Any,
        n: int,
        *,
        key: PRNGKeyArray,
        threshold: ArrayLike = 0.0,
        nodes: int = 2 * trajectories.NODES,
        mesh: Mesh | None = None,
    ) -> Float[Array, "n rows"]:
        """Joint draws of the noise-free response at the rows of a table.

        Means and variances are exact. So are correlations, for up to `nodes` rows. With more, they
        are those of a Karhunen-Loève expansion on rows whose response may be near `threshold`.

        Args:
            x: The table of inputs.
            n: The number of draws.
            key: A JAX random key, such as `jax.random.key(0)`.
            threshold: The response near which the correlations matter most.
            nodes: The most rows on which the expansion is built.
            mesh: The rows are split over its devices, as in `estimate`.

        Returns:
            An array with a row for each draw, and a column for each row of `x`.
        """
        self.domain.check(x)
        level = finite("threshold", threshold)
        if level.ndim:
            raise ValueError(f"threshold must be one number, not {show(level)}.")
        matrix = self.domain.matrix(x)
        if not matrix.size:
            raise ValueError("x has no rows.")
        sizes = (count("n", n), count("nodes", nodes))
        return _trajectories(self, matrix, level, *sizes, as_key(key), as_mesh(mesh))

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each run from the others (Dubrule, 1983).

        Returns:
            A `LeaveOneOut`, with the predictions, their relative `error` and their `coverage`.
        """
        design, factors = self.posterior.design, self.posterior.factors
        n, scale = design.runs, float(design.scale)
        whitening, rows = np.asarray(factors.whitening), np.asarray(factors.trend_rows)
        precision = (np.sum(whitening**2, axis=0) - np.sum(rows**2, axis=0))[:n]
        std = np.maximum(precision, np.finfo(precision.dtype).tiny) ** -0.5
        residuals, y = np.asarray(factors.weights)[:n] * std, np.asarray(design.y)[:n]
        values = as_float(float(design.centre) + scale * np.stack([y, y - residuals * std]))
        y, mean = np.asarray(restored(self.transform, values))
        slope = 1.0 if self.transform is None else np.exp(self.transform.forward(mean, np)[1])
        return LeaveOneOut(
            mean,
            scale * std / slope,
            residuals,
            float(np.mean((y - mean) ** 2) / (y.var() or 1.0)),
            float(np.mean(np.abs(residuals) < 1.96)),
        )

    def _faults(self) -> list[str]:
        return unconverged(self.converged)

    def _response(self, x: Matrix) -> AbstractDistribution:
        return self._varied(x, None)

    def _varied(self, x: Matrix, variation: Variation | None) -> AbstractDistribution:
        mean, std = self._moments(x, variation)
        distribution = Normal(mean=mean, std=std)
        return distribution if self.transform is None else Warped(distribution, self.transform)

    def _value(self, x: Matrix, variation: Variation | None) -> Float[Array, "*batch"]:
        if variation is None:
            mean = self.posterior.mean(self._located(x)).reshape(x.shape[:-1])
        else:
            mean = self._moments(x, variation)[0]
        return restored(self.transform, mean)

    def _located(self, x: Matrix) -> Float[Array, "n dim"]:
        z = self.coordinates(x, self.domain)
        return z.reshape(-1, z.shape[-1])

    def _moments(self, x: Matrix, variation: Variation | None) -> tuple[Array, Array]:
        """Those of the response as the GP has it."""
        posterior, z, fit = self.posterior, self._located(x), self.posterior.factors.weights
        mean, std = posterior.moments(z)
        if isinstance(variation, Draw):
            mean += std * standard_error(posterior, z, variation)
        elif isinstance(variation, Extreme):
            mean += std * widening(variation, fit)
        elif variation is not None:
            mean += variation.push({"clipped": off_plateau(posterior, mean, std)})
        mean, std = mean.reshape(x.shape[:-1]), std.reshape(x.shape[:-1])
        if variation is not None:
            # The inverse of a transform is an exponential, which a longer push would overflow.
            scale = posterior.design.scale if self.transform is None else self.transform.knee / 20
            mean += self._push(x, variation, fit, scale)
        return mean, std

    def _outside(self, x: Matrix) -> Bool[Array, "*batch"]:
        # The GP's variance answers for distance from the runs, but not for an input that is fixed.
        fixed = self.domain.low == self.domain.high
        return self.domain.excludes(jnp.where(fixed, x, self.domain.low))

    def _findings(self, x: Matrix) -> dict[str, Array]:
        found = super()._findings(x)
        found.pop("few_levels", None)
        return found if self.converged is None else found | {"unconverged": ~self.converged}

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> Problem:
        if concrete(_on_plateau(self.posterior, self.transform, threshold, above)):
            errors.warn(
                "Several runs equal the threshold and none passes it, as when a response is "
                "clipped or a flag. A GP counts only about half of such a region as failure. Fit "
                "the unclipped response, or move the threshold into the safe values."
            )
        return super()._problem(threshold, above, inputs)

    def __repr__(self) -> str:
        noise = np.asarray(self.noise_std)
        told = f"{'mean ' * noise.ndim}noise sd {noise.mean():.3g}" if noise.any() else "no noise"
        if self.transform is not None:
            told += f", transformed beyond {float(self.transform.knee):.3g}"
        return (
            f"GP model of {', '.join(self.domain.names)}: {self.posterior.trend} trend, "
            f"{told}\n{self.leave_one_out()}"
        )


@filter_jit
def _on_plateau(
    posterior: Posterior, transform: ResponseTransform | None, threshold: Array, above: bool
) -> Bool[Array, ""]:
    level, design = transformed(transform, threshold), posterior.design
    rounding = 16 * jnp.finfo(level.dtype).eps * (design.scale + abs(level) + abs(design.centre))
    return jnp.abs(plateaus(posterior)[int(above)] - level) <= rounding


@filter_jit
def _trajectories(
    model: GPModel,
    x: Array,
    threshold: Array,
    n: int,
    nodes: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Array:
    z = jnp.reshape(model.coordinates(x, model.domain), (-1, x.shape[-1]))
    level = transformed(model.transform, threshold)
    paths = trajectories.draw(model.posterior, z, n, level, nodes, key, mesh)
    return gathered(restored(model.transform, paths).reshape(n, *x.shape[:-1]), mesh)
