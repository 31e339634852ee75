"""Learning with an emulator, for a stochastic simulator."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel import errors
from jaxrel._checks import as_float
from jaxrel.estimators.counters import Count
from jaxrel.estimators.estimation import quietly
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.estimators.status import NAMES, SHORT, Name, Status
from jaxrel.learning import undefined
from jaxrel.learning.design import ExperimentalDesign, Request
from jaxrel.learning.emulator.candidates import choose, outlook
from jaxrel.learning.gp.sample import LEAST_PF, relative_variance
from jaxrel.learning.loop import AbstractLoop, Row
from jaxrel.learning.result import Learned
from jaxrel.learning.stopping import Findings
from jaxrel.learning.strategies.base import AbstractStrategy, latin_hypercube
from jaxrel.surrogates import Ensemble
from jaxrel.surrogates.runs import MIN_RUNS, gather

# The design grows by this share between fits, and this share of the new runs explores.
_GROWTH, _EXPLORING = 0.3, 0.1
_SHORT: dict[Name, str] = {
    "budget_spent": "max_calls ran out before the target CoV was met. Raise max_calls.",
    "no_failure": (
        "neither the runs nor the emulator show failure, so only the upper bound is known. Check "
        "that g is at most 0 on failure."
    ),
}


class EmulatorLoop(AbstractLoop):
    """Batches where they most cut the variance of Pf, until its CoV is small enough."""

    def __init__(
        self, design: ExperimentalDesign, strategy: AbstractStrategy, max_calls: int
    ) -> None:
        self.plan = plan = strategy.emulator_plan(design.dim, max_calls + design.given)
        initial = _width(design.dim, 3.0) * latin_hypercube(plan.n_initial, design.dim, design.rng)
        super().__init__(design, initial, MIN_RUNS, max_calls)
        self.waiting = initial[:0]

    def fit(self) -> Row:
        surrogate = self.plan.surrogate
        if _samples(surrogate):
            # Posterior sampling is for the last fit alone.
            surrogate = eqx.tree_at(lambda s: s.uncertainty, surrogate, "laplace")
        self._fit(surrogate)
        self.outlook = outlook(self.problem.g, self.design.inputs, self._key())
        found = self.outlook.population
        terms = np.exp(np.asarray(found.log_weights, float) + np.asarray(found.log_values, float))
        pf, sampling = terms.sum(), relative_variance(terms) ** 0.5
        fit = float(self.outlook.fit_cov) if pf > 0 else np.inf
        self.row = Row(self.design.calls, min(pf, 1.0), np.hypot(fit, sampling), fit, sampling)
        return self.row

    def findings(self) -> Findings:
        design, plan, row = self.design, self.plan, self.row
        # No stop comes before most runs have been made where Pf comes from.
        settled = len(design.y) > 2 * plan.n_initial or not self.room
        return Findings(
            no_failure=settled and row.pf < LEAST_PF and not np.any(design.y <= 0),
            met=settled and row.fit_cov <= plan.fit_cov,
        )

    def choose(self) -> Request:
        design, plan, row = self.design, self.plan, self.row
        n, batch = int(_GROWTH * len(design.y)), plan.batch or 1
        # A last step that is too small would not be worth its fit.
        n = self.room if self.room < 1.5 * n else min(-(-n // batch) * batch, self.room)
        exploring = round(_EXPLORING * n) if row.pf > 0 else n
        beta = np.sqrt(-2 * np.log(np.clip(row.pf, LEAST_PF, 0.5)))
        wide = _width(design.dim, beta) * self.rng.standard_normal((exploring, design.dim))
        chosen = choose(self.problem.g, self.outlook, n - exploring, self.rng)
        self.waiting = np.vstack([chosen[:, design.random], wide])
        return self._batch()

    def planned(self) -> Request | None:
        return self._batch() if len(self.waiting) else None

    def _batch(self) -> Request:
        u, self.waiting = np.split(self.waiting, [self.plan.batch or len(self.waiting)])
        return self.design.request(u)

    def result(self, ending: Name) -> Learned:
        design, plan = self.design, self.plan
        if _samples(plan.surrogate):
            self._fit(plan.surrogate)
        found = quietly(self.problem, plan.estimator, self._key())
        pf, cov, error = float(found.pf), float(found.cov), found.error
        change, slack = self._undefined()
        if ending == "no_failure" and pf + change < LEAST_PF:
            found = dataclasses.replace(found, extrapolated=None, diagnosis=None, sampled_cov=None)
            found = dataclasses.replace(found, fit_cov=as_float(0.0), fit_spread=None)
            pf, cov, error = 0.0, np.inf, ErrorModel(trials=len(design.y))
        elif slack > 0.5 * min(cov, 1.0) * pf:
            ending = "undefined_runs"
        elif self.model.held_out.poor:
            ending = "miscalibrated"
        elif ending not in ("no_failure", "unfinished"):
            # The last estimate is finer than those that guided the loop, and has the last word.
            sampled = found.status._sampled and float(found.sampling_cov) <= plan.target_cov
            if sampled and (ending == "ok" or cov <= plan.target_cov):
                ending = NAMES[int(found.status.code)]
            elif ending == "ok":
                ending = "few_samples"
        pf = float(np.clip(pf + change, 0.0, 1.0))
        assert found.fit_cov is not None
        last = Row(design.calls, pf, cov, float(found.fit_cov), float(found.sampling_cov))
        x, y = design.table()
        fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
        fields |= {
            "pf": as_float(pf),
            "cov": as_float(cov),
            "status": Status(jnp.int32(NAMES.index(ending))),
            "calls": Count.of(design.calls),
            "error": eqx.tree_at(lambda e: e.slack, error, error.slack + slack + abs(change)),
        }
        return Learned(**fields, model=self.model, x=x, y=y, history=self.history.ending_in(last))

    def warn(self, result: Learned) -> None:
        warn_if_short(result, reasons=SHORT | _SHORT)
        for message in self.model._search_faults():
            errors.warn(message)

    def _key(self) -> PRNGKeyArray:
        return jax.random.key(self.rng.integers(2**31))

    def _fit(self, surrogate: Any) -> None:
        design = self.design
        x, y = design.columns(design.x[design.fitted]), design.y[design.fitted]
        self.model: Any = surrogate._fit(gather(x, y, design.inputs), self._key())
        self.problem: Any = self.model.problem()

    def _undefined(self) -> tuple[float, float]:
        """What the runs that gave only a verdict do to Pf, and a bound on that."""
        design, found = self.design, self.outlook.population
        u = np.asarray(found.u, float)[:, design.random]
        weights, chance = (np.exp(np.asarray(a, float)) for a in found[1:3])
        return undefined.by_nearest(design, design.undefined, u, weights, chance)


def _samples(surrogate: Any) -> bool:
    return not isinstance(surrogate, Ensemble) and surrogate.uncertainty == "nuts"


def _width(dim: int, beta: float) -> float:
    """The standard deviation of the Gaussian that best reaches this reliability index."""
    return np.sqrt(1 + beta**2 / (dim + 2))
