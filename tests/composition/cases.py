"""One margin, R - S, with every kind of inputs and of `g`. It is normal, so all of it is known."""

import dataclasses
import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from tinygp import kernels

import jaxrel as rel

KEY = jax.random.key(0)
R, S, SCATTER = (4.2, 0.8), (2.0, 0.6), 0.3
POINTS, MEASURED, NOISE = np.arange(3.0), 3.9, 1.0
TESTS = R[0] + R[1] * stats.norm.ppf((np.arange(400) + 0.5) / 400)


def through_a_file(value):
    with tempfile.TemporaryDirectory() as folder:
        rel.save(Path(folder) / "saved.jaxrel", value)
        return rel.load(Path(folder) / "saved.jaxrel")


def margin(x):
    return jnp.mean(x["R"]) - x["S"]


def _numpy_margin(x):
    return np.reshape(x["R"], (len(x["S"]), -1)).mean(axis=1) - x["S"]


def _normal(mean, std):
    return rel.Normal(mean=mean, std=std)


@functools.cache
def inputs_of(kind):
    """The inputs; and the mean and the variance of R, with its covariance with S."""
    entries, (mean, std) = {"R": _normal(*R), "S": _normal(*S)}, R
    if kind == "dependent":
        copula = rel.GaussianCopula(np.array([[1, 0.3], [0.3, 1]]))
        return rel.Inputs(entries, copula), (mean, std**2, 0.3 * std * S[1])
    if kind == "field":
        field = rel.RandomField(kernels.Exp(scale=4.0), POINTS, entries["R"], variance=1.0)
        averaging = np.exp(-np.abs(POINTS[:, None] - POINTS) / 4).mean()
        return rel.Inputs(entries | {"R": field}), (mean, std**2 * averaging, 0.0)
    if kind == "fitted":
        # With so many degrees of freedom, Student's t gives the normal Pf to 0.3%.
        variance = TESTS.var(ddof=1) * (1 + 1 / 400) * 399 / 397
        predictive = rel.fit_marginal(TESTS, rel.Normal).predictive
        return rel.Inputs(entries | {"R": predictive}), (mean, variance, 0.0)
    if kind == "posterior":
        gain = std**2 / (std**2 + NOISE**2)
        posterior = rel.update(
            rel.Inputs(entries),
            key=KEY,
            log_likelihood=lambda x: norm.logpdf(MEASURED, x["R"], NOISE),
        )
        return posterior, (mean + gain * (MEASURED - mean), gain * NOISE**2, 0.0)
    return rel.Inputs(entries), (mean, std**2, 0.0)


@functools.cache
def model_of(emulator, field):
    """Fitted to noisy runs, which are spread more widely than any of the inputs."""
    wide = rel.Inputs({"R": _normal(np.full((3,) * field, 3.8), 1.3), "S": _normal(2.4, 0.9)})
    n, noise, surrogate = (
        (2000, SCATTER, rel.Ensemble()) if emulator else (60, 0.05, rel.GP(trend="linear"))
    )
    x = wide.latin_hypercube(n, key=KEY)
    y = _numpy_margin(x) + noise * np.random.default_rng(0).standard_normal(n)
    return rel.fit(surrogate, x, y, inputs=wide, key=KEY)


@dataclasses.dataclass
class Case:
    """A problem, and the moments of its margin."""

    kind: str
    inputs: object
    model: object
    mean: float
    variance: float
    with_load: float  # The covariance of the margin with S.
    scatter: float

    @staticmethod
    def of(inputs_kind, kind, stored):
        (inputs, (mean, variance, covariance)), model = inputs_of(inputs_kind), None
        if kind in ("GP", "emulator", "wrapped model"):
            model = model_of(kind == "emulator", inputs_kind == "field")
        inputs, model = through_a_file((inputs, model)) if stored else (inputs, model)
        variance, scatter = variance + S[1] ** 2 - 2 * covariance, SCATTER * (kind == "emulator")
        return Case(kind, inputs, model, mean - S[0], variance, covariance - S[1] ** 2, scatter)

    @property
    def std(self):
        return np.sqrt(self.variance + self.scatter**2)

    def pf(self, extra=0.0):
        return stats.norm.sf((self.mean + extra) / self.std)

    def problem(self, extra=None, inputs=None):
        """With `extra` added to the margin."""
        inputs = inputs or self.inputs
        if self.kind in ("GP", "emulator"):
            return self.model.problem(below=None if extra is None else -extra, inputs=inputs)
        g = self.function()
        moved = g if extra is None else lambda x: g(x) + extra
        if self.kind == "system":
            return rel.Problem(
                lambda x: {"near": moved(x), "far": 50.0 - x["S"]}, inputs, system="series"
            )
        return rel.Problem(moved, inputs)

    def function(self):
        """The margin as a plain `g(x)`. That of an emulator is its mean."""
        if self.kind == "black box":
            return rel.BlackBox(_numpy_margin, vectorized=True)
        if self.kind == "GP":
            return self.model.problem().g
        g = margin if self.model is None else lambda x: self.model(x).mean
        return g if self.kind == "JAX" else rel.series(g, lambda x: 50.0 - x["S"])
