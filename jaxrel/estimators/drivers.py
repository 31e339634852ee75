"""The two ways to run a method: by Python's control flow, and by `jax.lax`'s.

A method is small compiled steps that never see `g`, and a few lines that pass points and margins
between them through a driver. The steps depend only on the dimension and the float type, so after
an edit of `g`, only `g` is compiled again.
"""

import abc
import time
import weakref
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxrel import _devices
from jaxrel._checks import filled
from jaxrel._compile import bound, is_eager
from jaxrel.estimators.aliases import Flag, Mask
from jaxrel.estimators.counters import Count, Nans
from jaxrel.estimators.sampling.normal import Draws, draws
from jaxrel.problems.standard import Margins, StandardLimitState, located, margins
from jaxrel.problems.undefined import LIMIT_STATE, Blame, raise_nan

_T = TypeVar("_T")
_Output = TypeVar("_Output")
# JAX's own functions count from zero, so a key that the user uses again gives other numbers there.
_FIRST_DRAW = 2**31
# In seconds: about the time to compile a whole method, and the most that one call is taken to lose
# in Python's loop. The rest of a long call is `g`, or compilation. A device waits at each read.
_COMPILING, _MOST_LOST_ON_A_CPU, _MOST_LOST = 10.0, 0.03, 0.5
_lost = weakref.WeakKeyDictionary[Callable[..., object], float]()


class Driver(abc.ABC):
    """What a method asks for random numbers, margins and loops. It counts the calls of `g`.

    Attributes:
        dim: The number of standard normal variables.
        key: The estimate's PRNG key.
        keeps: Whether the failed samples are wanted, as for a derivative.
    """

    def __init__(self, limit_state: StandardLimitState, key: PRNGKeyArray, keeps: bool) -> None:
        self.limit_state, self.key, self.keeps = limit_state, key, keeps
        self.dim, self.keyed = limit_state.dim, limit_state.keyed
        self.located = bound(located, limit_state.space, limit_state.opaque)
        self.at = limit_state.bound(margins, limit_state.g)

    def draw(self, n: int) -> Draws:
        """Fresh random numbers for `n` points."""
        return draws(self.key, self._next_draw(), n, self.dim, self.keyed)

    def evaluate(
        self,
        u: Float[Array, "n dim"],
        seeds: UInt32[Array, "n 2"] | None = None,
        mask: Mask | None = None,
        tolerant: Mask | bool = False,
    ) -> Margins:
        """G at each row of `u`.

        Rows outside `mask` are padding: they are not counted, and their margin is +inf. A NaN ends
        the estimate, unless it is in a row that is `tolerant`.
        """
        if self.keyed and seeds is None:
            raise TypeError(
                "This method cannot serve a g(x, key), whose randomness is hidden. Use Auto() or "
                "SubsetSimulation(), or declare that randomness as latent=."
            )
        tolerant = np.full(len(u), tolerant) if isinstance(tolerant, bool) else tolerant
        return self._evaluate(u, seeds, np.ones(len(u), bool) if mask is None else mask, tolerant)

    def replaced(self, value: _T, holds: Flag, other: Callable[[], _T]) -> _T:
        """`other()` if the flag holds. Unlike `cond` under `vmap`, it runs only if one needs it."""

        def once(_: tuple[_T, Flag]) -> tuple[_T, Flag]:
            return other(), np.False_

        return self.loop(lambda state: state[1], once, (value, holds))[0]

    @abc.abstractmethod
    def loop(self, more: Callable[[_T], Flag], body: Callable[[_T], _T], state: _T) -> _T:
        """As `jax.lax.while_loop`. `more` should only read a flag that a step has set."""

    @abc.abstractmethod
    def repeat(
        self, body: Callable[[_T], tuple[_T, _Output]], state: _T, n: int
    ) -> tuple[_T, _Output]:
        """As `jax.lax.scan`, for `n` turns."""

    @abc.abstractmethod
    def cond(self, holds: Flag, then: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
        """As `jax.lax.cond`."""

    @abc.abstractmethod
    def charge(self, calls: ArrayLike) -> None:
        """Count calls that were made some other way."""

    @abc.abstractmethod
    def refuse(self, u: Float[Array, "n dim"], is_nan: Mask, blame: Blame = LIMIT_STATE) -> None:
        """End the estimate if any of these points gave NaN."""

    @property
    @abc.abstractmethod
    def calls(self) -> Float[Array, ""]:
        """The calls so far, as a float."""

    @property
    @abc.abstractmethod
    def count(self) -> Count:
        """The same, exactly."""

    @property
    @abc.abstractmethod
    def nans(self) -> Nans:
        """The points that have ended the estimate, if that could not be done by an error."""

    @abc.abstractmethod
    def _next_draw(self) -> UInt32[Array, ""] | np.uint32: ...

    @abc.abstractmethod
    def _evaluate(self, u: Array, seeds: Array | None, mask: Mask, tolerant: Mask) -> Margins: ...


def python_loop(more: Callable[[_T], Flag], body: Callable[[_T], _T], state: _T) -> _T:
    while more(state):
        state = body(state)
    return state


class PythonDriver(Driver):
    """Runs each step at once. A step that is not reached is not compiled, and NaN raises."""

    def __init__(self, limit_state: StandardLimitState, key: PRNGKeyArray, keeps: bool) -> None:
        super().__init__(limit_state, key, keeps)
        self._calls, self._draws = 0, _FIRST_DRAW
        # To read a batch's margins is to wait for them, so that is put off while steps follow.
        self._unread: list[tuple[Array, Array, Mask, Mask]] = []
        self._patience = 1 if limit_state.opaque else 16

    def loop(self, more: Callable[[_T], Flag], body: Callable[[_T], _T], state: _T) -> _T:
        return python_loop(more, body, state)

    def repeat(
        self, body: Callable[[_T], tuple[_T, _Output]], state: _T, n: int
    ) -> tuple[_T, _Output]:
        outputs = []
        for _ in range(n):
            state, output = body(state)
            outputs.append(output)
        return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)

    def cond(self, holds: Flag, then: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
        return then() if holds else otherwise()

    def charge(self, calls: ArrayLike) -> None:
        self._calls += int(np.asarray(calls))

    def refuse(self, u: Array, is_nan: Mask, blame: Blame = LIMIT_STATE) -> None:
        if (is_nan := np.asarray(is_nan)).any():
            space = self.limit_state.space
            raise_nan(space, space.physical(u[is_nan.argmax()]), is_nan.sum(), self._calls, blame)

    @property
    def calls(self) -> Float[Array, ""]:
        return filled((), self._read())

    @property
    def count(self) -> Count:
        return Count.of(self._read())

    @property
    def nans(self) -> Nans:
        self._read()
        return Nans._make((np.int32(0), filled(self.dim)))

    def _next_draw(self) -> UInt32[Array, ""] | np.uint32:
        self._draws += 1
        return np.uint32(self._draws)

    def _evaluate(self, u: Array, seeds: Array | None, mask: Mask, tolerant: Mask) -> Margins:
        found = self.at(self.located(u, seeds, mask, tolerant))
        self._unread.append((u, found.values, mask, tolerant))
        if len(self._unread) >= self._patience:
            self._read()
        return found

    def _read(self) -> int:
        """Count the batches so far, and look for NaN in them."""
        while self._unread:
            u, values, mask, tolerant = self._unread.pop(0)
            self._calls += int(np.count_nonzero(np.asarray(mask)))
            if (is_nan := np.isnan(np.asarray(values))).any():
                self.refuse(u, is_nan & ~np.asarray(tolerant))
        return self._calls


class _Counters(NamedTuple):
    calls: Count
    nans: Nans
    draws: UInt32[Array, ""]


class LaxDriver(Driver):
    """Traces the whole method. Its loops carry the counters, and end at a NaN."""

    def __init__(self, limit_state: StandardLimitState, key: PRNGKeyArray, keeps: bool) -> None:
        super().__init__(limit_state, key, keeps)
        self.counters = _Counters(Count.of(0), Nans.none(self.dim), jnp.uint32(_FIRST_DRAW))

    def loop(self, more: Callable[[_T], Flag], body: Callable[[_T], _T], state: _T) -> _T:
        state, self.counters = jax.lax.while_loop(
            lambda carry: more(carry[0]) & ~carry[1].nans.any,
            lambda carry: self._counted(carry[1], body, carry[0]),
            (state, self.counters),
        )
        return state

    def repeat(
        self, body: Callable[[_T], tuple[_T, _Output]], state: _T, n: int
    ) -> tuple[_T, _Output]:
        def turn(carry: tuple[_T, _Counters], _: None) -> tuple[tuple[_T, _Counters], _Output]:
            (state, output), counters = self._counted(carry[1], body, carry[0])
            return (state, counters), output

        (state, self.counters), outputs = jax.lax.scan(turn, (state, self.counters), length=n)
        return state, outputs

    def cond(self, holds: Flag, then: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
        result, self.counters = jax.lax.cond(
            holds,
            lambda counters: self._counted(counters, then),
            lambda counters: self._counted(counters, otherwise),
            self.counters,
        )
        return result

    def charge(self, calls: ArrayLike) -> None:
        self.counters = self.counters._replace(calls=self.count.add(calls))

    def refuse(self, u: Array, is_nan: Mask, blame: Blame = LIMIT_STATE) -> None:
        self.counters = self.counters._replace(nans=self.counters.nans.add(u, is_nan))

    @property
    def calls(self) -> Float[Array, ""]:
        return self.count.as_float()

    @property
    def count(self) -> Count:
        return self.counters.calls

    @property
    def nans(self) -> Nans:
        return self.counters.nans

    def _counted(
        self, counters: _Counters, function: Callable[..., _T], *args: object
    ) -> tuple[_T, _Counters]:
        self.counters = counters
        return function(*args), self.counters

    def _next_draw(self) -> UInt32[Array, ""] | np.uint32:
        self.counters = self.counters._replace(draws=self.counters.draws + 1)
        return self.counters.draws

    def _evaluate(self, u: Array, seeds: Array | None, mask: Mask, tolerant: Mask) -> Margins:
        mesh = self.limit_state.mesh
        columns = (u if len(u) >= 4096 else _devices.gathered(u, mesh)).T

        def evaluate() -> Margins:
            points = self.located(*_devices.spread((columns.T, seeds), mesh), mask, tolerant)
            # The steps of an adaptive method are small, and look across all points.
            return (_devices.spread if len(u) >= 4096 else _devices.gathered)(self.at(points), mesh)

        found = _devices.unfused(evaluate, self.count.low >= 0)
        self.charge(jnp.sum(mask, dtype=jnp.int32))
        self.refuse(u, jnp.isnan(found.values) & ~tolerant)
        return found


def drive(
    function: Callable[..., _T],
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    *arguments: object,
    keeps: bool = False,
    fused: bool = False,
) -> _T:
    """Call `function(driver, *arguments)`, with Python's driver if nothing is being traced.

    `fused` asks for one compiled program even then, as a mesh does. A black box never gets it.
    """
    whole = (fused or limit_state.mesh is not None) and not limit_state.opaque
    if whole or not is_eager((limit_state, key, arguments)):
        return bound(_traced_whole, function, limit_state, keeps, arguments)(key)
    with jax.core.eval_context():
        return function(PythonDriver(limit_state, key, keeps), *arguments)


def drive_in_tiers(
    function: Callable[..., _T],
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    *arguments: object,
    keeps: bool,
) -> _T:
    """As `drive`; but compile all of a program once Python's loop has lost more time than that.

    `function` must serve both drivers, and the caller must read the NaNs from its result.
    """
    if limit_state.opaque or not is_eager((limit_state, key, arguments)):
        return drive(function, limit_state, key, *arguments, keeps=keeps)
    program = bound(_traced_whole, function, limit_state, keeps, arguments).func
    lost, start = _lost.get(program, 0.0), time.perf_counter()
    result = drive(function, limit_state, key, *arguments, keeps=keeps, fused=lost > _COMPILING)
    most = _MOST_LOST_ON_A_CPU if _devices.on_cpu() else _MOST_LOST
    _lost[program] = lost + min((time.perf_counter() - start) / 2, most)
    return result


def _traced_whole(
    function: Callable[..., _T],
    limit_state: StandardLimitState,
    keeps: bool,
    arguments: tuple[object, ...],
    key: PRNGKeyArray,
) -> _T:
    result = function(LaxDriver(limit_state, key, keeps), *arguments)
    return _devices.gathered(result, limit_state.mesh)
