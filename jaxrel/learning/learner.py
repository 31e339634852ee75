"""The learning loop, one request at a time, for runs that the library cannot make.

A learner's state is only its settings and the runs that it was told. The loop's own state follows
from those, by replay. So a saved learner holds nothing that a later release could not read.
"""

import dataclasses
from typing import Any, final, get_args

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Int, PRNGKeyArray, UInt32
from scipy.spatial.distance import cdist

from jaxrel._signatures import needs_key
from jaxrel._threads import BlasThreads
from jaxrel.distributions import Inputs
from jaxrel.errors import ReliabilityError
from jaxrel.learning.design import ExperimentalDesign, Kind, Request, Runs, Setting, Told
from jaxrel.learning.loop import AbstractLoop
from jaxrel.learning.points import Points
from jaxrel.learning.result import Learned
from jaxrel.learning.run import as_strategy, new_loop
from jaxrel.learning.strategies.base import AbstractStrategy
from jaxrel.problems.arguments import as_count, as_key
from jaxrel.problems.kinds import AbstractProblem, OnNan
from jaxrel.problems.posterior import AbstractPosterior

# As a share of each input's spread. A point so near the one asked for is that point, rounded.
_SAME = 1e-9
# And one so near an old run, with its very y, is that run as a table has rounded it.
_ROUNDED = 1e-2
# A lab with coarse settings may come no nearer than this, and so have to repeat an old run.
_COARSE = 0.1


@final
class LearnerState(eqx.Module):
    """What a `Learner` saves.

    Attributes:
        given: The runs that it started from.
        told: The runs of the batches that are complete, and `sizes` their numbers.
        batch: The open batch, if there is one. Its `y` is NaN for the runs to come.
    """

    setting: Setting
    strategy: AbstractStrategy
    seed: UInt32[np.ndarray, " words"]
    max_calls: int
    given: Told
    told: Told
    sizes: Int[np.ndarray, " batches"]
    batch: Told | None


@final
class Learner:
    """Active learning in which you make the runs, as tests in a lab or jobs in a queue.

    `ask` gives the inputs to run, and `tell` takes the values of `g`. With the same key and the
    same answers, it gives what `learn` does. `save` stores it at any moment.

    Args:
        inputs: The distribution of the inputs; or a problem, whose `g` is then never called.
        strategy: As in `learn`. The default is `SUR()`, stepwise uncertainty reduction.
        key: A JAX random key, such as `jax.random.key(0)`.
        kind: "deterministic" (the default), "noisy" or "stochastic", as for a problem.
        on_nan: What a NaN in `y` counts as: an error ("raise", the default), "fail" or "safe".
        max_calls: The most runs to ask for.
        x: The inputs of runs that you already have.
        y: Their values of `g`.

    Example:
        >>> inputs = rel.catalog.linear_rs().problem.inputs  # the exact beta of R - S is 3
        >>> learner = rel.Learner(inputs, key=key)
        >>> while not learner.done:
        ...     x = learner.ask()
        ...     learner.tell(x, x["R"] - x["S"])
        >>> print(f"{learner.result().beta:.1f}")
        3.0
    """

    @needs_key
    def __init__(
        self,
        inputs: Inputs | AbstractPosterior | AbstractProblem,
        strategy: AbstractStrategy | None = None,
        *,
        key: PRNGKeyArray,
        kind: Kind | None = None,
        on_nan: OnNan | None = None,
        max_calls: int = 1000,
        x: Any = None,
        y: Any = None,
    ) -> None:
        setting, seed = _setting(inputs, kind, on_nan), np.asarray(jax.random.key_data(as_key(key)))
        none, budget = Told(np.zeros((0, setting.inputs.dim)), np.zeros(0)), max_calls
        settings = (setting, as_strategy(strategy), seed, as_count(budget, "max_calls"))
        self._restore(LearnerState(*settings, none, none, np.zeros(0, int), None))
        if x is not None or y is not None:
            self._change(given=self._design.checked(x, y))
        self._begin()

    @property
    def done(self) -> bool:
        """Whether it needs no more runs. After a complete batch, this fits the surrogate."""
        self._settle()
        return self._state.batch is None

    @property
    def x(self) -> dict[str, np.ndarray]:
        """The inputs of every run so far, as a dict from name to array."""
        return self._design.columns(self._runs.x)

    @property
    def y(self) -> np.ndarray:
        """The value of `g` in every run so far."""
        return self._runs.y

    def ask(self) -> dict[str, np.ndarray]:
        """Ask which runs to make now.

        Returns:
            A dict from each input to an array, with a row for each run. It stays the same until
            `tell`, and is empty of rows once the learner is `done`.
        """
        self._settle()
        x, y = self._state.batch or (a[:0] for a in self._state.told)
        return self._design.columns(x[np.isnan(y)])

    def tell(self, x: Any, y: Any) -> None:
        """Report runs, in any order and any number at a time, with the inputs that they had.

        Each answers the nearest point that is still asked for. Runs beyond those count as well. If
        you cannot make a run of the search for hidden modes, which goes far out, tell NaN.

        Args:
            x: The inputs of the runs, as a table like that of `ask`.
            y: Their values of `g`.
        """
        told = self._design.checked(x, y, searching=True)
        if self._state.setting.on_nan == "raise" and not np.isfinite(told.y).all():
            self._replay()
            self._design.checked(x, y, self._request is not None and self._request.searching)
        if self.done:
            raise ValueError(
                "The learner has finished. To go on, start another with these runs and its own, "
                "learner.x and learner.y."
            )
        batch: Any = self._state.batch
        points, values, waiting = batch.x.copy(), batch.y.copy(), np.flatnonzero(np.isnan(batch.y))
        unit = np.where(self._design.spread > 0, self._design.spread, 1.0)
        self._refuse_repeats(told, unit)
        gaps = cdist(told.x / unit, points[waiting] / unit, "chebyshev")
        rows, places = scipy.optimize.linear_sum_assignment(np.sqrt(gaps))
        moved = gaps[rows, places] > _SAME
        points[waiting[places[moved]]], values[waiting[places]] = told.x[rows[moved]], told.y[rows]
        more = Told(*(np.delete(a, rows, axis=0) for a in told))
        batch = _joined(Told(points, values), more)
        if np.isnan(batch.y).any():
            return self._change(batch=batch)
        state = self._state
        sizes = np.append(state.sizes, len(batch.y))
        self._change(told=_joined(state.told, batch), sizes=sizes, batch=None)

    def result(self) -> Learned:
        """The estimate from the runs so far.

        Returns:
            A `Learned`, as `learn` gives it. Before `done`, its status is "unfinished".
        """
        self._replay()
        loop, found = self._loop, self._result
        assert loop is not None
        if found is None:
            if not loop.rows:
                raise ReliabilityError("there is no estimate until the first design has been told.")
            state = loop.rng.bit_generator.state
            try:
                found = loop.result("unfinished")
            finally:
                loop.rng.bit_generator.state = state
        loop.warn(found)
        return found

    def __repr__(self) -> str:
        setting, batch = self._state.setting, self._state.batch
        waiting = "" if batch is None else f", {np.isnan(batch.y).sum():,} asked for"
        names = ", ".join(setting.inputs.names)
        return f"Learner of {names} ({setting.kind}): {len(self.y):,} runs{waiting}"

    @property
    def _runs(self) -> Told:
        state = self._state
        runs = _joined(state.given, state.told, *filter(None, [state.batch]))
        return Told(*(a[~np.isnan(runs.y)] for a in runs))

    @property
    def _design(self) -> ExperimentalDesign:
        """One that only checks and lays out runs."""
        if self._checker is None:
            self._checker = ExperimentalDesign(self._state.setting, np.random.default_rng(0))
        return self._checker

    def _restore(self, state: LearnerState) -> None:
        self._state, self._checker = state, None
        self._loop: AbstractLoop | None = None
        self._request: Request | None = None
        self._result: Learned | None = None

    def _change(self, **fields: Any) -> None:
        self._state = dataclasses.replace(self._state, **fields)

    def _refuse_repeats(self, told: Told, unit: np.ndarray) -> None:
        """A run told twice would pass for an answer to another that is asked for."""
        runs, batch = self._runs, self._state.batch
        if not (len(runs.y) and len(told.y)) or batch is None:
            return
        asked = cdist(told.x / unit, batch.x[np.isnan(batch.y)] / unit, "chebyshev").min(axis=1)
        gaps = cdist(told.x / unit, runs.x / unit, "chebyshev")
        old = (gaps <= _ROUNDED) & (gaps + 1e-6 < asked[:, None])
        if (twice := (old & (told.y[:, None] == runs.y)).any(axis=1) & (asked > _COARSE)).any():
            raise ValueError(f"Row {twice.argmax()} has been told already, with the same y.")
        differs = old & (gaps <= _SAME) & (told.y[:, None] != runs.y)
        if (twice := differs.any(axis=1)).any() and not self._design.noisy:
            raise ValueError(
                f"Row {twice.argmax()} has been told already, with another y. If runs scatter, the "
                'kind is "noisy" or "stochastic". To correct a run, start another Learner from '
                "learner.x and a mended learner.y."
            )

    def _begin(self) -> None:
        state = self._state
        design = ExperimentalDesign(state.setting, np.random.default_rng(state.seed))
        design.give(state.given)
        self._loop, self._fed = new_loop(design, state.strategy, state.max_calls), 0
        self._request, self._result = None, None
        self._asked = False

    def _settle(self) -> None:
        if self._state.batch is None:
            self._replay()

    def _replay(self) -> None:
        """Bring the loop up to the last complete batch."""
        if self._loop is None:
            self._begin()
        # If this is interrupted, the loop is spoiled, and starts anew.
        loop: Any = self._loop
        self._loop, state = None, self._state
        parts = (np.split(a, np.cumsum(state.sizes)) for a in state.told)
        batches = [*map(Runs, *parts)][:-1]
        with BlasThreads():
            if not self._asked:
                self._request, self._asked = loop.ask(), True
            while self._fed < len(batches) and self._request is not None:
                loop.tell(self._request, batches[self._fed])
                self._request, self._fed = loop.ask(), self._fed + 1
            if self._request is None and self._result is None:
                self._result = loop.concluded()
        if self._request is None and (self._fed < len(batches) or state.batch is not None):
            return self._start_from_all()
        if self._request is not None and state.batch is None:
            self._change(batch=Told(self._request.x, np.full(len(self._request.x), np.nan)))
        self._loop = loop

    def _start_from_all(self) -> None:
        """Another release or processor has stopped sooner than the one that asked for the runs."""
        state, none = self._state, Told(*(a[:0] for a in self._state.told))
        left = max(state.max_calls - len(self.y) + len(state.given.y), 0)
        self._change(given=self._runs, told=none, sizes=state.sizes[:0], batch=None, max_calls=left)
        self._replay()


def _joined(*parts: Told) -> Told:
    points: Points = np.vstack([part.x for part in parts])
    return Told(points, np.concatenate([part.y for part in parts]))


def _setting(inputs: object, kind: Kind | None, on_nan: OnNan | None) -> Setting:
    if isinstance(inputs, AbstractProblem):
        if kind is not None or on_nan is not None:
            raise ValueError("A problem has its own kind and on_nan. Pass problem.inputs instead.")
        return Setting.of(inputs)
    if not isinstance(inputs, Inputs | AbstractPosterior):
        raise TypeError(f"inputs must be an Inputs or a problem, not {type(inputs).__name__}.")
    for name, value, names in (("kind", kind, Kind), ("on_nan", on_nan, OnNan)):
        if value not in (None, *get_args(names)):
            raise ValueError(f"{name} must be one of {get_args(names)}, not {value!r}.")
    return Setting.on(inputs, kind or "deterministic", on_nan or "raise")
