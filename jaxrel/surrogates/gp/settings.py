"""The settings of a Gaussian process, and its fit to a table of runs."""

from typing import Any, Literal, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray
from tinygp import kernels

from jaxrel import errors
from jaxrel._checks import as_float, count, real, show
from jaxrel.problems.arguments import as_generator
from jaxrel.surrogates.base import AbstractSurrogate
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.kernel import as_kernel
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.posterior import Posterior, jitter
from jaxrel.surrogates.gp.slopes import Slopes, principal_axes
from jaxrel.surrogates.gp.training import Fitted, Noise, train
from jaxrel.surrogates.gp.transform import ResponseTransform, likeliest
from jaxrel.surrogates.gp.trend import PolynomialTrend, TrendName
from jaxrel.surrogates.pce import PCE
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty.levels import Levels

Space = Literal["auto", "physical", "normal"]

# While a growing design is smaller than this, fresh starts join the last fit.
_SMALL = 32


@final
class GP(AbstractSurrogate):
    """Gaussian process (GP) regression, or kriging (Rasmussen and Williams, 2006).

    Pass it to `fit`, which returns a `GPModel`, or to a strategy of `learn`. It suits deterministic
    and noisy simulators, with up to a few thousand runs. It estimates its own error, which
    `estimate` on its problem adds to the interval.

    Args:
        kernel: A kernel of the tinygp package. The default is Matérn 5/2. Either gets a fitted
            amplitude, and a fitted length for each input.
        trend: `"zero"`, `"constant"` or `"linear"`; or a `PCE()`, a polynomial chaos expansion
            whose terms then make the trend. That is PC-Kriging (Schöbi, Sudret and Wiart, 2015).
        noise: `"learn"`; or its standard deviation, as one value or one a run, which is 0 if there
            is none. `"auto"` learns it, except in `learn` on a deterministic `Problem`.
        space: Measure distance between the `"physical"` inputs, or between their standard
            `"normal"` variables. `"auto"` is the first in `fit` and the second in `learn`.
        squash: Try the response's inverse hyperbolic sine too, and keep it if it is likelier. This
            serves a noise-free response that spans orders of magnitude.
        starts: The number of starts of the search for the hyperparameters.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # g = R - S
        >>> x, y = rel.simulate(problem, 30, key=key)
        >>> model = rel.fit(rel.GP(), x, y, inputs=problem.inputs)
        >>> response = model({"R": 4.5, "S": 2.0})
        >>> print(f"{response.mean:.2f}", response.std < 0.01)
        2.50 True
    """

    kernel: kernels.Kernel
    noise: Any
    trend: TrendName | PCE = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    squash: bool = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    _random = False

    def __init__(
        self,
        kernel: kernels.Kernel | None = None,
        *,
        trend: TrendName | PCE = "constant",
        noise: Literal["auto", "learn"] | ArrayLike = "auto",
        space: Space = "auto",
        squash: bool = False,
        starts: int = 3,
    ) -> None:
        if not (
            isinstance(trend, PCE) or (isinstance(trend, str) and trend in get_args(TrendName))
        ):
            raise ValueError(
                f"trend must be one of {get_args(TrendName)}, or PCE(), not {trend!r}."
            )
        if not isinstance(space, str) or space not in get_args(Space):
            raise ValueError(f"space must be one of {get_args(Space)}, not {space!r}.")
        if not isinstance(squash, bool):
            raise TypeError(f"squash must be True or False, not {squash!r}.")
        self.kernel, self.trend, self.space, self.squash = as_kernel(kernel), trend, space, squash
        self.noise, self.starts = _checked_noise(noise), count("starts", starts)

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> GPModel:
        if runs.arrangement.declared:
            raise ValueError(
                "A GP takes its noise as independent, so it has no use for times or groups. Use "
                "Ensemble() or PCE(), or make the time an input."
            )
        normal = runs.inputs._before_updates if self.space == "normal" else None
        coordinates = Coordinates.of(runs.x, runs.domain, normal)
        z, noise = coordinates.known(runs.x, runs.domain), self.noise_of(len(runs.y))
        if normal is not None:
            _require_inside(z)
        if len(z) < (least := self.least_runs(int(np.count_nonzero(coordinates.gain)))):
            raise ValueError(
                f"A {self.trend} trend needs at least {least} rows here, but x has {len(z)}."
            )
        if not isinstance(noise, str):
            _require_one_value(runs, noise)
        if self.squash and (isinstance(noise, str) or noise.any()):
            raise ValueError("The transform would distort the noise, so it needs noise=0.")
        offset = np.asarray(coordinates.centre * coordinates.gain, float)
        fitted, transform = self.train(z, runs.y, noise, as_generator(key), offset=offset)
        warn_if_rounded(fitted)
        spread = fitted.noise_std if np.ndim(self.noise) else fitted.noise_std[0]
        return GPModel(
            runs.inputs,
            runs.domain,
            fitted.posterior,
            transform,
            coordinates,
            as_float(spread),
            jnp.asarray(fitted.converged),
            Levels.of(runs.x, 1),
        )

    def train(
        self,
        z: Float[np.ndarray, "n dim"],
        y: Float[np.ndarray, " n"],
        noise: Noise,
        rng: np.random.Generator,
        earlier: tuple[Fitted, ResponseTransform | None] | None = None,
        offset: np.ndarray | float = 0.0,
        gradients: Float[np.ndarray, "n dim"] | None = None,
        axes: Float[np.ndarray, "dim dim"] | None = None,
        fresh: bool = False,
    ) -> tuple[Fitted, ResponseTransform | None]:
        """Fit in the GP's coordinates. `fit` and `learn` call this.

        Args:
            z: The runs' inputs in those coordinates.
            y: Their responses.
            noise: What `noise_of` gives.
            rng: The NumPy generator for the starts of the search.
            earlier: A fit to fewer of the same runs, to start from.
            offset: The shift of the coordinates, for a polynomial chaos trend.
            gradients: The runs' gradients. Distance is then measured along their principal axes.
            axes: Without gradients, the axes along which distance is measured.
            fresh: Whether to try new starts as well as `earlier`.

        Returns:
            The fit, and the transform of the response or None.
        """
        last, transform = earlier or (None, None)
        slopes = None
        if gradients is not None:
            slopes = Slopes.of(gradients, axes := principal_axes(gradients))
        rows = len(y) + (len(slopes.runs) if slopes else 0)
        starts = self.starts if last is None or fresh or rows < _SMALL else 0

        def to(values: np.ndarray, slopes: Slopes | None) -> Fitted:
            trend = self.trend
            if isinstance(trend, PCE):
                trend = PolynomialTrend.of(trend, z, values, np.zeros(z.shape[1]) + offset)
            search: dict[str, Any] = {"starts": starts, "rng": rng, "earlier": last, "axes": axes}
            return train(self.kernel, trend, z, values, noise, slopes=slopes, **search)

        exact = not isinstance(noise, str) and not noise.any()
        if self.squash and exact:
            return likeliest(to, y, slopes, transform)
        return to(y, slopes), None

    def least_runs(self, dim: int) -> int:
        """The fewest runs that leave the trend a remainder to judge its error by."""
        return 3 + dim * (self.trend == "linear")

    def noise_of(self, n: int) -> Noise:
        """The standard deviation of the noise of each of `n` runs, or "learn"."""
        if isinstance(self.noise, str):
            return "learn"
        if self.noise.shape not in ((), (n,)):
            raise ValueError(
                f"noise must be one value or one for each of the {n:,} rows, not {self.noise.size}."
            )
        return np.broadcast_to(self.noise, (n,))


def warn_if_rounded(fitted: Fitted) -> None:
    """Warn if it is float32, and not the runs, that sets how closely the GP can follow them."""
    posterior: Posterior = jax.device_get(fitted.posterior)
    if posterior.design.z.dtype != jnp.float32:
        return
    rounding = float(jitter(posterior.design)) * posterior.covariance.variance
    if np.mean((fitted.noise_std / posterior.design.scale) ** 2) < 2 * rounding:
        errors.warn(
            "float32 limits how closely this GP follows its runs, so it is less sure than it could "
            'be. Call jax.config.update("jax_enable_x64", True) first.'
        )


def _checked_noise(noise: Any) -> Any:
    if noise is None or isinstance(noise, str | bool):
        if noise not in ("auto", "learn"):
            raise ValueError(
                f'noise must be "auto", "learn", or a standard deviation (0 for none): {noise!r}.'
            )
        return noise
    values = np.asarray(real("noise", noise), float)
    if values.ndim > 1 or not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(
            f"noise must be a finite standard deviation of 0 or more, or one a run: {show(values)}."
        )
    return values


def _require_inside(z: Float[np.ndarray, "n dim"]) -> None:
    rows = np.flatnonzero(~(np.abs(z) < 10).all(axis=1))
    if len(rows):
        raise ValueError(
            f"{len(rows):,} rows of x, first row {rows[0]}, lie where the inputs have no "
            'probability, so they have no normal coordinates. Use GP(space="physical").'
        )


def _require_one_value(runs: Runs, noise: Float[np.ndarray, " n"]) -> None:
    """Exact runs at one point must agree."""
    exact = np.flatnonzero(noise == 0)
    _, first, group = np.unique(runs.x[exact], axis=0, return_index=True, return_inverse=True)
    twins = exact[first[group.ravel()]]
    clash = np.flatnonzero(np.abs(runs.y[exact] - runs.y[twins]) > 1e-6 * np.ptp(runs.y))
    if len(clash):
        raise ValueError(
            f"Rows {twins[clash[0]]} and {exact[clash[0]]} have the same x but differ in y, so "
            'there is noise. Use GP(noise="learn").'
        )
