"""The runs that learning has made, and the GP of them."""

import dataclasses

import numpy as np

from jaxrel._checks import as_float
from jaxrel.learning.predictor import Points, Predictor
from jaxrel.learning.study import Asking, Study, Told
from jaxrel.surrogates import GP
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.training import Fitted
from jaxrel.surrogates.gp.transform import ResponseTransform, transformed


class GPStudy(Study):
    """Runs, with the last fit of their GP."""

    fitted: Fitted | None = None
    transform: ResponseTransform | None = None

    def run(self, u: Points) -> Asking[Told]:
        """Returns the margins as the last GP would have them."""
        u, y = yield from super().run(u)
        return Told(u, transformed(self.transform, y, np))

    def fit(self, surrogate: GP) -> Predictor:
        """Fit the GP to the runs so far."""
        if surrogate.space == "physical":
            physical = Coordinates.of(self.typical, self.layout, None)

            def locate(u: Points) -> Points:
                return physical.known(self._physical(self._whole(u)), self.layout)
        else:
            locate = self._whole
        y, exact = self.y[self.valued], not self.noisy and _is_auto(surrogate)
        noise = np.zeros(len(y)) if exact else surrogate.noise_of(len(y))
        earlier = None if self.fitted is None else (self.fitted, self.transform)
        fitted, self.transform = surrogate.train(
            locate(self.u[self.valued]), y, noise, self.rng, earlier
        )
        self.fitted = fitted
        return Predictor(fitted.posterior, locate, self.dim, float(fitted.noise_std[0]))

    def model(self, surrogate: GP, predictor: Predictor) -> GPModel:
        """The last fit, as a user gets it."""
        x, physical = self.x[self.valued], surrogate.space == "physical"
        domain = dataclasses.replace(self.layout, low=as_float(x.min(0)), high=as_float(x.max(0)))
        coordinates = Coordinates.of(self.typical, domain, None) if physical else self.normal
        noise = as_float(predictor.noise_std)
        return GPModel(self.inputs, domain, predictor.posterior, self.transform, coordinates, noise)


def _is_auto(surrogate: GP) -> bool:
    return isinstance(surrogate.noise, str) and surrogate.noise == "auto"
