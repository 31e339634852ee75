"""The Gaussian processes of an experimental design: one, or one for each margin of a system."""

import dataclasses

import numpy as np

from jaxrel._checks import as_float
from jaxrel.learning.design import ExperimentalDesign
from jaxrel.learning.gp.predictor import AbstractPredictor, Points, Predictor, SystemPredictor
from jaxrel.simulators.structure import Name
from jaxrel.surrogates import GP
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.kernel import is_differentiable
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.system import SystemModel
from jaxrel.surrogates.gp.training import Fitted
from jaxrel.surrogates.gp.transform import ResponseTransform


class Fits:
    """Each fit starts from the last.

    Attributes:
        last: By the name of each margin, which is None for the limit state's own.
    """

    def __init__(self, design: ExperimentalDesign, surrogate: GP) -> None:
        self.design, self.surrogate = design, surrogate
        self.last: dict[Name | None, tuple[Fitted, ResponseTransform | None]] = {}
        self.exact = not design.noisy and isinstance(surrogate.noise, str)
        self.exact = self.exact and surrogate.noise == "auto"
        physical = surrogate.space == "physical"
        self.physical = Coordinates.of(design.typical, design.layout, None) if physical else None
        noiseless = self.exact or not (isinstance(surrogate.noise, str) or surrogate.noise.any())
        plain = noiseless and not physical and is_differentiable(surrogate.kernel)
        if design.gradients and not plain:
            raise ValueError(
                "gradients=True needs a GP with no noise, in standard normal space, whose kernel "
                "is the default one or ExpSquared()."
            )

    def refit(self) -> AbstractPredictor:
        design, rows, parts = self.design, self.design.fitted, {}
        z, n = self.locate(design.u[rows]), int(rows.sum())
        noise = np.zeros(n) if self.exact else self.surrogate.noise_of(n)
        for name, (y, gradients) in design.responses(rows).items():
            fitted, transform = self.last[name] = self.surrogate.train(
                z, y, noise, design.rng, self.last.get(name), gradients=gradients
            )
            noise_std = float(fitted.noise_std[0])
            parts[name] = Predictor(fitted.posterior, self.locate, design.dim, noise_std, transform)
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

        def of(part: Predictor) -> GPModel:
            noise = as_float(part.noise_std)
            fields = (part.posterior, part.transform, coordinates, noise)
            return GPModel(design.inputs, domain, *fields)

        models = tuple(map(of, predictor.parts.values()))
        if not isinstance(predictor, SystemPredictor):
            return models[0]
        return SystemModel(design.inputs, domain, models, predictor.names, predictor.structure.rule)
