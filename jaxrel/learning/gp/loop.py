"""The steps of learning with Gaussian processes."""

import jax.numpy as jnp
import numpy as np

from jaxrel._checks import as_float
from jaxrel.estimators.capabilities import as_sampling_method
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.estimators.parts import Parts, parts_of
from jaxrel.estimators.status import NAMES, SHORT, Name, Status
from jaxrel.learning import undefined
from jaxrel.learning.design import ExperimentalDesign, Request, Runs
from jaxrel.learning.gp import zero_responses
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.gp.batches import Batches
from jaxrel.learning.gp.decomposition import VarianceDecomposition
from jaxrel.learning.gp.directions import outward
from jaxrel.learning.gp.fitting import Fits
from jaxrel.learning.gp.predictor import AbstractPredictor, SystemPredictor
from jaxrel.learning.gp.safeguards import SHARED, SKEW, Safeguards
from jaxrel.learning.gp.sample import LEAST_PF
from jaxrel.learning.gp.sampler import Sampler
from jaxrel.learning.gp.search import Search
from jaxrel.learning.loop import AbstractLoop, Row
from jaxrel.learning.result import Learned
from jaxrel.learning.stopping import Findings, OnBudget, Step
from jaxrel.learning.strategies.base import AbstractStrategy
from jaxrel.problems.emulated import Spread
from jaxrel.surrogates.gp.settings import warn_if_rounded

# The sampling error of the final Pf, if neither the estimator nor the stopping rule names one.
_FINAL_COV = 0.02
# The search for hidden modes starts at this CoV from the surrogate, when Pf can place its probes.
_SEARCH_COV = 0.25
# The share of all directions that may be left open because the simulator did not run there.
_MOST_UNSEARCHED = 0.25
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


class GPLoop(AbstractLoop):
    """Runs by a strategy's criterion, until its stopping rule is met and its checks are passed.

    Attributes:
        found: What the last fit says of Pf, and `step` what the stopping rule makes of that.
        test: Runs that test the last fit, which come before any that refine it.
        blind: The runs made so far while the surrogate saw no chance of failure.
        forecast: The last fit, until a run has tested it.
    """

    found: Assessment

    def __init__(
        self, design: ExperimentalDesign, strategy: AbstractStrategy, max_calls: int
    ) -> None:
        self.plan = plan = strategy.plan(design.dim, design.noisy, design.rng, design.gradients)
        super().__init__(design, plan.initial, plan.surrogate.least_runs(design.dim), max_calls)
        self.fits = Fits(design, plan.surrogate, plan.turning)
        self.sampler = Sampler(as_sampling_method(plan.estimator, "learn"), design.dim, design.rng)
        self.search = Search(design, plan.explore)
        self.safeguards = Safeguards(design, plan.guarded_cov) if plan.guarded_cov else None
        self.blind, self.patience = 0, 8 + 2 * design.dim
        self.forecast: AbstractPredictor | None = None
        self.test: Request | None = None
        self.batches: Batches | None = None
        self.fresh = False

    def fit(self) -> Row:
        if not self.fresh:
            predictor = self.fits.refit()
            predictor = self.safeguards.widened(predictor) if self.safeguards else predictor
            sample = self.sampler.draw(predictor, self.found.sample if self.rows else None)
            self.found = Assessment(predictor, sample, self.rng, SHARED if self.safeguards else 0.0)
        self.fresh, self.batches, self.forecast = True, None, self.found.predictor
        self.test, rough = None, self.safeguards is not None and self.room > 0
        self._settle(rough)
        if not self.sampler.blank(self.found.sample):
            self.test = self._test(max(min(self.plan.batch, self.room), 1))
        if rough and self.step == "stop" and self.test is None and not self._early:
            self._settle(False)
        return self._row()

    def findings(self) -> Findings:
        design, found = self.design, self.found
        if self.sampler.blank(found.sample):
            return Findings(no_failure=self.blind >= self.patience or not self.room)
        all_spent = isinstance(self.plan.stop, OnBudget) and not self.room
        return Findings(
            met=all_spent or (self.step == "stop" and not self._early and self.test is None),
            few_samples=self.step == "sample" and found.surrogate.value < found.sampling.value / 4,
            undefined_runs=undefined.prevail(design, found, self.patience),
            tied_runs=zero_responses.count(design, found) >= self.patience,
        )

    def choose(self) -> Request:
        design, n = self.design, min(self.plan.batch, self.room)
        if self.sampler.blank(self.found.sample):
            self.blind, self.forecast = self.blind + n, None
            progress = min(self.blind / self.patience, 1.0)
            return design.request(outward(design.u, progress, n, self.rng))
        if self.test is not None:
            return self.test
        self.batches = Batches(design, self.found, self.plan)
        return design.request(self.batches.next(n))

    def planned(self) -> Request | None:
        if self.batches is not None and self.batches.left:
            return self.design.request(self.batches.next(min(self.plan.batch, self.room)))
        # Until a probe is fitted, the last fit stands.
        return self._search(min(self.plan.batch, self.room), self.fresh) if self.rows else None

    def tell(self, request: Request, runs: Runs) -> None:
        design, start = self.design, len(self.design.y)
        super().tell(request, runs)
        added = np.arange(start, len(design.y))
        if request.searching:
            self.search.note(added, len(runs.y), self.found.predictor.noise_std)
        if not len(near := added[~design.distant[added]]):
            return
        u, margins, self.fresh = design.u[near], design.margins_at(near), False
        if self.forecast and self.safeguards:
            self.safeguards.note(self.forecast, u, margins)
        self.forecast = None
        if self.batches is not None:
            self.batches.tell(u, margins)

    def warn(self, result: Learned) -> None:
        for fitted, _ in self.fits.last.values():
            warn_if_rounded(fitted)
        warn_if_short(result, reasons=SHORT | _SHORT)

    def _search(self, n: int, probing: bool) -> Request | None:
        request = self.search.follow_up(self.found, max(self.room, 1))
        return request or (self.search.probes(self.found, n) if probing else None)

    def _test(self, n: int) -> Request | None:
        found, stopping = self.found, self.step == "stop"
        if self.safeguards is None:
            return None
        request = self._search(n, stopping or found.surrogate.value < _SEARCH_COV**2)
        if request is not None or not stopping:
            self.safeguards.claim = np.inf
            return request
        u = self.safeguards.checks(found)[: max(self.room, 1)]
        return self.design.request(u) if len(u) else None

    @property
    def _early(self) -> bool:
        return self.design.fitted.sum() < len(self.plan.initial) + self.plan.least_added

    def _settle(self, rough: bool) -> None:
        """Sample the surrogate until more would not change what to do. `rough` serves a test."""
        while True:
            self.step, factor = self._step(found := self.found, rough)
            more = factor > 1 and self.sampler.refine(found.predictor, found.sample, factor)
            if not more:
                return
            self.found = Assessment(found.predictor, more, self.rng, found.shared)

    def _step(self, found: Assessment, rough: bool) -> tuple[Step, float]:
        """What the stopping rule says, and how many times larger the sample should first be."""
        plan, sampler = self.plan, self.sampler
        if sampler.blank(found.sample):
            coarse = sampler.least_pf(found.sample) > LEAST_PF and self.blind >= self.patience
            return "run", 8.0 if sampler.stale or coarse else 1.0
        step = plan.stop.step(found, plan.criterion)
        if step == "stop" and not found.plain_pf:
            # A GP of few runs often fails nowhere, and then no number of samples would help.
            tried = len(self.design.y) >= len(plan.initial) + self.patience or not self.room
            return "run", 4.0 if tried else 1.0
        if step == "sample":
            balance = plan.stop.sampling_balance(found)
            return step, max(1.1 * found.sampling.value / balance, 1.5)
        if step == "run" and self.room:
            return step, 1.0
        wanted = [sampler.target_cov, plan.stop.sampling_cov()]
        limit = min((cov for cov in wanted if cov), default=_FINAL_COV) ** 2 * (1 + 5 * rough)
        if step == "run":
            limit = max(limit, found.surrogate.value / 25)
        excess = self._sampling(found) / limit
        return step, 2.0 if sampler.stale else 1.15 * excess * (excess > 1)

    def _sampling(self, found: Assessment) -> float:
        """The squared CoV from sampling, of the Pf that is reported."""
        return found.sampling.value if self.plan.averaged else found.plain_sampling

    def _row(self) -> Row:
        found, fit, sampling = self.found, np.inf, np.inf
        pf = min(found.pf if self.plan.averaged else found.plain_pf, 1.0)
        if pf > 0 and not self.sampler.blank(found.sample):
            # The mean's own Pf is off by its distance from the mean of Pf as well.
            ratio, sampling = found.pf / pf, self._sampling(found) ** 0.5
            fit = np.hypot(ratio * found.surrogate.value**0.5, ratio - 1)
            fit = np.sqrt(fit**2 + self.plan.averaged * found.joint)
        return Row(self.design.calls, pf, np.hypot(fit, sampling), fit, sampling)

    def result(self, ending: Name) -> Learned:
        design, found = self.design, self.found
        (_, pf, cov, fit, _), runs = self.rows[-1], len(design.y)
        if ending in ("budget_spent", "unfinished") and pf > 0 and np.isfinite(cov):
            # A GP that has not passed its checks may be no surer than its own past estimates agree.
            fit = max(fit, self.history.drift)
            # Its doubt alone can make most of Pf, so the interval reaches the Pf of its mean too.
            gap = np.log(max(found.plain_pf / pf, 0.01)) / 2
            fit = np.sqrt((1 + fit**2) * np.exp(gap**2) - 1)
            cov = np.hypot(fit, self.rows[-1].sampling_cov)
        change, slack = undefined.correction(design, found)
        tolerance = 0.5 * min(cov, 1.0) * pf
        hidden = zero_responses.slack(design, found, tolerance)
        error = ErrorModel(slack=slack + abs(change) + hidden)
        if not np.isfinite(cov) and pf + change < 1 / runs:
            # All that is known without the surrogate is that the runs did not fail.
            pf, change, fit, error, ending = 0.0, 0.0, 0.0, ErrorModel(trials=runs), "no_failure"
        search = self.search.summary(found) if pf > 0 else None
        if ending == "ok" and search and search.unrun and search.unsearched > _MOST_UNSEARCHED:
            ending = "unsearched"
        if hidden:
            ending = "tied_runs"
        if slack > tolerance:
            ending = "undefined_runs"
        x, y = design.table()
        return Learned(
            as_float(np.clip(pf + change, 0.0, 1.0)),
            as_float(cov),
            Status(jnp.int32(NAMES.index(ending))),
            Count.of(design.calls),
            error,
            VarianceDecomposition.of(found),
            fit_cov=as_float(fit),
            fit_spread=self._spread(fit, ending),
            parts=_parts(found),
            model=self.fits.model(found.predictor),
            x=x,
            y=y,
            history=self.history,
            search=search,
        )

    def _spread(self, fit_cov: float, ending: Name) -> Spread | None:
        if ending != "ok" or self.safeguards is None or self.found.predictor.noise_std:
            return None
        std = np.sqrt(np.log1p(fit_cov**2))
        return Spread(as_float(std), as_float(SKEW * std))


def _parts(found: Assessment) -> Parts | None:
    system, sample = found.predictor, found.sample
    if not isinstance(system, SystemPredictor) or not found.plain_pf:
        return None
    failing = sample.gap <= 0
    failed, log_weights = system.each(sample.u[failing])[0] <= 0, np.log(sample.weights[failing])
    return parts_of(system.structure, system.names, jnp.asarray(failed), as_float(log_weights))
