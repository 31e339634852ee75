"""The Gaussian processes of an experimental design: one, or one for each margin of a system."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxrel._checks import as_float
from jaxrel.distributions import RandomField
from jaxrel.distributions.score import any_steps
from jaxrel.learning.design import ExperimentalDesign
from jaxrel.learning.gp.predictor import AbstractPredictor, Part, Predictor, SystemPredictor
from jaxrel.learning.gp.tilt import mean_gradients, tilted
from jaxrel.learning.points import Points
from jaxrel.surrogates import GP
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.kernel import is_differentiable
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.slopes import principal_axes
from jaxrel.surrogates.gp.system import SystemModel
from jaxrel.surrogates.gp.training import Fitted
from jaxrel.surrogates.gp.transform import ResponseTransform

_Fit = tuple[Fitted, ResponseTransform | None]
# Other axes get a trial each time that the design has grown by this factor, with so many rounds.
_BETWEEN_TRIALS, _ROUNDS, _MANY = 1.25, 3, 128
# The log likelihood that turned axes must gain for each input.
_PRICE = 2.0


class Fits:
    """Each fit starts from the last.

    Args:
        turning: Whether a GP without gradients may measure distance along axes of its own.

    Attributes:
        last: By the name of each margin, which is None for the limit state's own.
    """

    def __init__(self, design: ExperimentalDesign, surrogate: GP, turning: bool) -> None:
        self.design, self.surrogate = design, surrogate
        self.last: dict[Part, _Fit] = {}
        self.exact = not design.noisy and isinstance(surrogate.noise, str)
        self.exact = self.exact and surrogate.noise == "auto"
        # In normal scores, a discrete input makes a staircase of a smooth response.
        stepping = surrogate.space == "auto" and any_steps(design.inputs)
        # A field's values do not tell the parameters of its marginal from its terms.
        shared = any(
            e.marginal._shared for e in design.inputs.entries if isinstance(e, RandomField)
        )
        physical = surrogate.space == "physical" or stepping or shared
        self.physical = Coordinates.of(design.typical, design.layout, None) if physical else None
        noiseless = self.exact or not (isinstance(surrogate.noise, str) or surrogate.noise.any())
        plain = noiseless and not physical and is_differentiable(surrogate.kernel)
        self.turning, self.next_trial = turning and plain, 0.0
        if design.gradients and not plain:
            raise ValueError(
                "gradients=True needs a GP with no noise, in standard normal space, whose kernel "
                "is the default one or ExpSquared(). It cannot serve a discrete input or a Mixture."
            )

    def refit(self) -> AbstractPredictor:
        design, rows, parts = self.design, self.design.fitted, {}
        z, n = self.locate(design.u[rows]), int(rows.sum())
        noise = np.zeros(n) if self.exact else self.surrogate.noise_of(n)
        if trial := n >= self.next_trial:
            self.next_trial = _BETWEEN_TRIALS * n
        for name, (y, gradients) in design.responses(rows).items():
            train = functools.partial(self.surrogate.train, z, y, noise, design.rng)
            last = self.last.get(name)
            if gradients is None and last is not None and self.turning:
                fitted, transform = self.last[name] = _turned(train, z, last, trial)
            else:
                fitted, transform = self.last[name] = train(
                    last, gradients=gradients, fresh=trial and n < _MANY
                )
            noise_std, posterior = float(fitted.noise_std[0]), fitted.posterior
            if gradients is None and posterior.covariance.axes is not None:
                posterior = tilted(posterior)
            parts[name] = Predictor(posterior, self.locate, design.dim, noise_std, transform)
        self.last = {name: self.last[name] for name in parts}
        if None in parts or design.structure is None:
            return parts[None]
        return SystemPredictor(parts, design.structure)

    def locate(self, u: Points) -> Points:
        """Points in the GPs' coordinates."""
        design, whole = self.design, self.design.whole(u)
        if self.physical is None:
            return whole
        return self.physical.known(design.physical(whole), design.layout)

    def model(self, predictor: AbstractPredictor) -> GPModel | SystemModel:
        """The last fit, as a user gets it."""
        design = self.design
        x, coordinates = design.x[design.fitted], self.physical or design.normal
        domain = dataclasses.replace(design.layout, low=as_float(x.min(0)), high=as_float(x.max(0)))

        models = tuple(
            GPModel(
                design.inputs, domain, fit.posterior, warp, coordinates, as_float(fit.noise_std[0])
            )
            for fit, warp in self.last.values()
        )
        if not isinstance(predictor, SystemPredictor):
            return models[0]
        return SystemModel(design.inputs, domain, models, predictor.names, predictor.structure.rule)


def _turned(train: Callable[..., _Fit], z: Points, last: _Fit, trial: bool) -> _Fit:
    """The next fit along the inputs, or along the principal axes of the last mean's gradients.

    A response often varies in a few directions that are no inputs. Each round finds them better
    (Radhakrishnan et al., 2024). At a `trial` both kinds are fitted, and the likelier is kept.
    """

    def again(fit: _Fit, start: _Fit | None, fresh: bool = False) -> _Fit:
        posterior = fit[0].posterior
        gradients = np.asarray(mean_gradients(posterior, posterior.design.z), float)[: len(z)]
        return train(start, axes=principal_axes(gradients), fresh=fresh)

    was_turned = last[0].posterior.covariance.axes is not None
    fresh = trial and len(z) < _MANY
    best = again(last, last, fresh) if was_turned else train(last, fresh=fresh)
    if not trial or len(z) < 2 * z.shape[1] + 12 or z.shape[1] < 2:
        return best
    other = train(None) if was_turned else again(best, None)
    for _ in range(0 if was_turned else _ROUNDS - 1):
        other = again(other, other)
    plain, turned = (other, best) if was_turned else (best, other)
    return turned if turned[0].cost + _PRICE * z.shape[1] < plain[0].cost else plain
