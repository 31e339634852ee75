"""The posterior that `update` gives."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel import _html
from jaxrel._checks import as_float, concrete, count
from jaxrel._compile import is_traced, jit_with_static
from jaxrel._extras import imported
from jaxrel._result import Reasons
from jaxrel._signatures import needs_key
from jaxrel.distributions import Constant, Inputs
from jaxrel.distributions.copulas.base import component_labels
from jaxrel.distributions.updates import Atoms
from jaxrel.estimators.counters import Count
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.interval import tail_of
from jaxrel.estimators.result import AbstractCountedResult
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import proposed
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.estimators.status import SHORT, Status
from jaxrel.estimators.updating.annealing import Annealer
from jaxrel.estimators.updating.blocks import Blocks, one_block
from jaxrel.estimators.updating.evidence import Evidence
from jaxrel.problems.arguments import as_key
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.standard import Points, StandardLimitState

_MOST_ROWS = 20
# A verb that takes the posterior by its samples gets so many, or fewer if they have many numbers.
# They resolve a probability of 1e-3 in an informed input to about 2%.
_MOST_ATOMS, _LEAST_ATOMS, _MOST_NUMBERS, _BATCH = 2**17, 2**13, 2**20, 2**12
_BY_SAMPLES = (
    "This takes the posterior by its samples, which have no derivative in the evidence or the "
    "prior. Use Auto() or MonteCarlo() as the method, in estimate or in derivative."
)
_CONSTANT = (
    "A posterior's samples have no derivative. Differentiate its log_evidence, or "
    "estimate(Problem(g, posterior)).pf."
)


@final
class Posterior(AbstractCountedResult, AbstractPosterior):
    """The inputs given the evidence. Pass it wherever `Inputs` are taken.

    Attributes:
        prior: The inputs before any update; or after those of a posterior that was loaded.
        log_evidence: The log of the mean likelihood under the prior, counting zero where a load
            would not have been survived. It covers all updates since the prior.
        log_evidence_error: Its standard error, which is about the CoV of the evidence. It includes
            the error of any fitted model that the evidence calls, and of a loaded posterior.
        status: How the run ended, as in an `Estimate`.
        calls: The exact counter behind `n_calls`, which counts those of the last update.
    """

    log_evidence: Float[Array, "*batch"]
    log_evidence_error: Float[Array, "*batch"]
    status: Status
    calls: Count
    _dof: Float[Array, "*batch"]
    _samples: Sample
    _annealer: Annealer | None
    _evidence: Evidence | None = None
    _atoms: tuple[Atoms, ...] | None = None
    _informed: Blocks | None = eqx.field(static=True, default=None)
    _without_fit: Float[Array, "*batch"] | None = None

    _lead: ClassVar[str] = "The posterior falls short: "

    @property
    def effective_samples(self) -> Float[Array, ""]:
        """The number of independent points that its weighted samples are worth."""
        return self._samples.effective

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """A two-sided confidence interval for `log_evidence`."""
        quantile = scipy.special.stdtrit(np.asarray(self._dof), np.asarray(tail_of(level)))
        reach = as_float(-quantile) * self.log_evidence_error
        return self.log_evidence - reach, self.log_evidence + reach

    @needs_key
    def sample(self, n: int, *, key: PRNGKeyArray) -> dict[str, Float[Array, "n ..."]]:
        """A table of `n` points, picked from the weighted samples at no further calls.

        Beyond `effective_samples` the points repeat, so counting them cannot give a small Pf.
        """
        u = _picked(self._samples, as_key(key), count("n", n))
        return rules.refusing((self.prior.from_normal(u), self.log_evidence), _CONSTANT)[0]

    def to_arviz(self) -> Any:
        """The samples of the posterior and of the prior, for ArviZ (the extra `arviz`).

        There is one chain, with as many draws as are effective, in random order. They are no Markov
        chain, so diagnostics of convergence say nothing; read `status`.
        """
        arviz, n = imported("arviz", "arviz"), max(int(self.effective_samples), 1)
        groups = {
            name: {
                k: np.asarray(v)[None] for k, v in source.sample(n, key=jax.random.key(0)).items()
            }
            for name, source in (("posterior", self), ("prior", self.prior))
        }
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    @property
    def _sampling_error(self) -> Float[Array, "*batch"]:
        """The part of `log_evidence_error` that a Pf inherits. It varies the models for itself."""
        return self.log_evidence_error if self._without_fit is None else self._without_fit

    @property
    def _terms(self) -> tuple[StandardLimitState, ...]:
        return () if self._evidence is None else self._evidence.terms

    def _observed(self) -> Evidence:
        assert self._evidence is not None
        return self._evidence

    def _log_weight(self, point: Points) -> Float[Array, ""]:
        return self._observed().log_likelihood(point) - self.log_evidence

    def _proposed(self, drawn: Draws) -> Sample:
        """Points that cover it, with the prior's weights. Their latent variables are as drawn."""
        assert self._annealer is not None
        own = proposed(self._annealer.mixture, drawn._replace(u=drawn.u[:, : self.dim]))
        return own._replace(u=drawn.u.at[:, : self.dim].set(own.u))

    def _redrawn(self, key: PRNGKeyArray, n: int, widened: bool = False) -> Sample:
        """Fresh weighted samples."""
        evidence, annealer = self._observed(), self._annealer
        assert annealer is not None
        annealer = annealer._replace(mixture=annealer.mixture.widened()) if widened else annealer
        carrier = evidence.carrier(evidence.terms[0])
        return drive(_drawn, carrier, key, evidence, annealer, n // _BATCH)

    def _blocks(self) -> Blocks:
        if self._atoms is not None:
            return tuple(atoms.coordinates for atoms in self._atoms)
        return one_block(self.prior) if self._informed is None else self._informed

    def _replaced(self, prior: Inputs, names: Iterable[str]) -> "Posterior":
        informed = [place for block in self._blocks() for place in block]
        for name in names:
            # The evidence may read a constant, and no coordinate would show it.
            unseen = isinstance(self.prior[name], Constant) or self.prior._informed(name)
            if unseen or np.isin(self.prior._coordinates[name], informed).any():
                raise ValueError(
                    f"The evidence may say something of {name!r}, so that cannot be changed in the "
                    "posterior. Change it in the prior, and call update on that."
                )
        return self._with_prior(prior)

    def _with_prior(self, prior: Inputs) -> "Posterior":
        prior = prior._with_updates(self.prior._updates or ())
        evidence = None if self._evidence is None else self._evidence.under(prior)
        return dataclasses.replace(self, prior=prior, _evidence=evidence)

    def _as_inputs(self) -> Inputs:
        atoms = self._stored()._atoms or ()
        # The derivative of the evidence is that of all which the samples cannot follow.
        if is_traced(moving := rules.refusing(self.log_evidence, _BY_SAMPLES)):
            atoms = [dataclasses.replace(a, points=a.points + 0 * moving) for a in atoms]
        return self.prior._with_updates([*(self.prior._updates or ()), *atoms])

    def _stored(self) -> "Posterior":
        """With the samples by which it is known where its evidence is not at hand."""
        if self._atoms is not None:
            return self
        blocks, fixed = self._blocks(), rules.held_constant(self)
        with contextlib.nullcontext() if is_traced(fixed) else jax.core.eval_context():
            samples, terms = fixed._samples, fixed._terms
            if terms and not any(term.opaque for term in terms):
                n = (
                    2
                    ** (_MOST_NUMBERS // max(sum(map(len, blocks)), self.dim // 8, 1)).bit_length()
                    // 2
                )
                samples = fixed._redrawn(
                    jax.random.key(0), min(max(n, _LEAST_ATOMS), _MOST_ATOMS), True
                )
            fitted = any(term.has_models for term in terms)
            atoms = tuple(_atoms(samples, fixed.ok, fitted, block) for block in blocks)
        return dataclasses.replace(self, _atoms=atoms)

    def _reasons(self) -> Reasons:
        return {name: why.replace("Pf", "the evidence") for name, why in SHORT.items()}

    def _printed(self) -> _html.Printed:
        if concrete(self.log_evidence) is None or np.ndim(self.log_evidence):
            return None
        low, high = self.interval()
        title = (
            f"Posterior: log evidence {self.log_evidence:.3f} (95% interval {low:.3f} to "
            f"{high:.3f}), {self.effective_samples:,.0f} effective samples, {self.n_calls:,} "
            f"calls, {self.status}"
        )
        rows = [("", "prior mean", "prior std", "mean", "std")]
        try:
            tables = [part.sample(2**14, key=jax.random.key(0)) for part in (self.prior, self)]
        except ValueError:
            return title, rows  # A loaded prior may lack the function of a conditional input.
        tables = [np.hstack([np.reshape(t[k], (2**14, -1)) for k in self.prior]) for t in tables]
        figures = np.transpose([f(table, axis=0) for table in tables for f in (np.mean, np.std)])
        labels = (label for _, label in component_labels(self.prior.shapes))
        rows += [(k, *(f"{v:.3g}" for v in row)) for k, row in zip(labels, figures, strict=True)]
        return title, rows[: _MOST_ROWS + 1] + [("...",)] * (len(rows) > _MOST_ROWS + 1)


def _drawn(driver: Driver, evidence: Evidence, annealer: Annealer, batches: int) -> Sample:
    target, mask = evidence.target(driver, False), np.ones(_BATCH, bool)
    drawn = driver.repeat(lambda _: (None, annealer.draw(driver, target, mask, 0.0)), None, batches)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), drawn[1])


@jit_with_static(2, 3)
def _atoms(samples: Sample, sound: Array, fitted: bool, block: tuple[int, ...]) -> Atoms:
    samples = samples.take(jnp.argsort(samples.log_weights == -jnp.inf, stable=True))
    return Atoms.of(samples.u, samples.weights, sound, fitted, block)


@jit_with_static(2)
def _picked(samples: Sample, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
    offset, order = jax.random.split(key)
    positions = (jax.random.permutation(order, n) + jax.random.uniform(offset)) / n
    return samples.u[systematic(samples.weights, positions)]
