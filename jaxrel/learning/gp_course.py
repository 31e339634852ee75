"""Learning with a Gaussian process, for a deterministic or noisy simulator."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel._checks import as_float
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.estimators.status import NAMES, SHORT, Name, Status
from jaxrel.learning import ties, undefined
from jaxrel.learning.assessment import Assessment
from jaxrel.learning.course import AbstractCourse, Row
from jaxrel.learning.decomposition import VarianceDecomposition
from jaxrel.learning.exploration import search
from jaxrel.learning.gp_study import GPStudy
from jaxrel.learning.predictor import Points
from jaxrel.learning.result import Learned
from jaxrel.learning.sample import LEAST_PF
from jaxrel.learning.samplers import sampler_of
from jaxrel.learning.stopping import OnBudget, Step
from jaxrel.learning.strategy import AbstractStrategy
from jaxrel.learning.study import Asking, Told
from jaxrel.learning.wariness import Wariness
from jaxrel.surrogates.gp.settings import warn_if_rounded

# The sampling error of the final Pf, if neither the estimator nor the stopping rule names one.
_FINAL_COV = 0.02
_SHORT: dict[Name, str] = {
    "budget_spent": (
        "max_calls ran out before the stopping rule was met, so even the interval may be too "
        "narrow. Raise max_calls. If g has noise, make it a NoisyProblem."
    ),
    "no_failure": (
        "the runs show no failure, so only the upper bound is known. Raise max_calls if it was "
        "spent, and check that g is at most 0 on failure."
    ),
}


class GPCourse(AbstractCourse):
    """Runs by a strategy's criterion, until its stopping rule is met."""

    def __init__(self, study: GPStudy, strategy: AbstractStrategy, max_calls: int) -> None:
        self.study, rng = study, study.rng
        self.plan = plan = strategy.plan(study.dim, study.noisy, rng)
        super().__init__(study, plan.initial, plan.surrogate.least_runs(study.dim), max_calls)
        self.sampler = sampler_of(plan.estimator, study.dim, rng)
        self.searches, self.patience = 0, 8 + 2 * study.dim
        self.wariness = plan.wary and Wariness(study, *plan.wary)
        self.found: Any = None

    def assess(self) -> Row:
        predictor = self.study.fit(self.plan.surrogate)
        predictor = self.wariness.widened(predictor) if self.wariness else predictor
        sample = self.sampler.draw(predictor, self.found and self.found.sample)
        self.found, self.step = self._settle(Assessment(predictor, sample, self.rng))
        self.row = self._row(self.found)
        return self.row

    def warn(self, result: Learned) -> None:
        if self.study.fitted is not None:
            warn_if_rounded(self.study.fitted)
        warn_if_short(result, reasons=SHORT | _SHORT)

    def _settle(self, found: Assessment) -> tuple[Assessment, Step]:
        """Sample the surrogate until more samples would not change what to do."""
        while True:
            step, factor = self._step(found)
            if factor <= 1:
                return found, step
            sample = self.sampler.refine(found.predictor, found.sample, factor)
            if sample is None:
                return found, step
            found = Assessment(found.predictor, sample, self.rng)

    def _step(self, found: Assessment) -> tuple[Step, float]:
        """What the stopping rule says, and how many times larger the sample should first be."""
        plan, sampler = self.plan, self.sampler
        if sampler.blank(found.sample):
            coarse = sampler.least_pf(found.sample) > LEAST_PF and self.searches >= self.patience
            return "run", 8.0 if sampler.stale or coarse else 1.0
        step = plan.stop.step(found, plan.criterion)
        if step == "stop" and not found.plain_pf:
            # A GP of few runs often fails nowhere, and then no number of samples would help.
            tried = len(self.study.y) >= len(plan.initial) + self.patience or not self.room
            return "run", 4.0 if tried else 1.0
        if step == "sample":
            balance = plan.stop.sampling_balance(found)
            return step, max(1.1 * found.sampling.value / balance, 1.5)
        if step == "run" and self.room:
            return step, 1.0
        wanted = [sampler.target_cov, plan.stop.sampling_cov()]
        limit = min((cov for cov in wanted if cov), default=_FINAL_COV) ** 2
        if step == "run":
            limit = max(limit, found.surrogate.value / 25)
        excess = self._sampling(found) / limit
        return step, 2.0 if sampler.stale else 1.15 * excess * (excess > 1)

    def advance(self) -> Asking[Name | None]:
        found, step = self.found, self.step
        study, plan, n = self.study, self.plan, min(self.plan.batch, self.room)
        spent = "ok" if isinstance(plan.stop, OnBudget) else "budget_spent"
        if self.sampler.blank(found.sample):
            if self.searches >= self.patience or not n:
                return "no_failure"
            self.searches += n
            progress = min(self.searches / self.patience, 1.0)
            yield from study.run(search(study.u, progress, n, self.rng))
            return None
        checks = study.u[:0]
        if self.wariness:
            checks = self.wariness.checks(found, step == "stop", max(n, 1))
        early = len(study.y) < len(plan.initial) + plan.least_added
        if step == "stop" and not early and not len(checks):
            return "ok"
        if not n:
            return spent
        if step == "sample" and found.surrogate.value < found.sampling.value / 4:
            return "few_samples"
        if undefined.contradictions(study, found.predictor).sum() >= self.patience:
            return "undefined_runs"
        if ties.count(study, found) >= self.patience:
            return "tied_runs"
        if len(checks):
            yield from self._run(found, checks)
            return None
        return (yield from self._enrich(found))

    def _enrich(self, found: Assessment) -> Asking[Name | None]:
        """Run batches. A large design takes several before it is worth fitting again."""
        study, plan = self.study, self.plan
        growth = 0.08 if found.predictor.noise_std else 0.005
        batches = max(int(growth * len(study.y) / plan.batch), 1)
        pool = plan.criterion.shortlist(found, batches > 1, self.rng)
        for index in range(batches):
            pool.closed |= undefined.near_undefined(study, pool.u[: len(pool.closed)])
            rows = plan.criterion.choose(pool, min(plan.batch, self.room), self.rng)
            if not rows:
                return None if index else "undefined_runs"
            asked = pool.u[rows]
            u, values = yield from study.run(asked) if index else self._run(found, asked)
            as_planned = np.array_equal(u, asked) and np.isfinite(values).all()
            if index == batches - 1 or not self.room or not as_planned:
                break
            for row, value in zip(rows, values, strict=True):
                pool.tell(row, pool.expect(row), value)
        return None

    def _run(self, found: Assessment, u: Points) -> Asking[Told]:
        """Make runs of which `found` is the latest forecast."""
        told = yield from self.study.run(u)
        if self.wariness:
            self.wariness.note(found.predictor, *told)
        return told

    def _sampling(self, found: Assessment) -> float:
        """The squared CoV from sampling, of the Pf that is reported."""
        return found.sampling.value if self.plan.averaged else found.plain_sampling

    def _row(self, found: Assessment) -> Row:
        pf = min(found.pf if self.plan.averaged else found.plain_pf, 1.0)
        fit = sampling = np.inf
        if pf > 0 and not self.sampler.blank(found.sample):
            # The mean's own Pf is off by its distance from the mean of Pf as well.
            ratio, sampling = found.pf / pf, self._sampling(found) ** 0.5
            fit = np.hypot(ratio * found.surrogate.value**0.5, ratio - 1)
            fit = np.sqrt(fit**2 + self.plan.averaged * found.joint)
        return Row(self.study.calls, pf, np.hypot(fit, sampling), fit, sampling)

    def result(self, ending: Name) -> Learned:
        study, found = self.study, self.found
        (_, pf, cov, fit, _), runs = self.row, len(study.y)
        change, slack = undefined.correction(study, found)
        tolerance = 0.5 * min(cov, 1.0) * pf
        hidden = ties.slack(study, found, tolerance)
        error = ErrorModel(slack=slack + abs(change) + hidden)
        if not np.isfinite(cov) and pf + change < 1 / runs:
            # All that is known without the surrogate is that the runs did not fail.
            pf, change, fit, error, ending = 0.0, 0.0, 0.0, ErrorModel(trials=runs), "no_failure"
        if hidden:
            ending = "tied_runs"
        if slack > tolerance:
            ending = "undefined_runs"
        x, y = study.table()
        return Learned(
            as_float(np.clip(pf + change, 0.0, 1.0)),
            as_float(cov),
            Status(jnp.int32(NAMES.index(ending))),
            Count.of(study.calls),
            error,
            VarianceDecomposition.of(found),
            fit_cov=as_float(fit),
            model=study.model(self.plan.surrogate, found.predictor),
            x=x,
            y=y,
            history=self.history,
        )
