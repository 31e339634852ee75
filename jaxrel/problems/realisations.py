"""How the error of a fitted model reaches a result through any function that calls it.

A model marks its predictions, so a traced program shows whether it holds one. That program is then
traced again with a variation selected, and each model in it answers with its varied prediction.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

_T = TypeVar("_T")

MARK = "fitted model"
# Enough draws to place the ends of a 95% interval to a tenth of its width.
DRAWS = 256
# With so many random signs, two models are at their worst together in all but 1 case of 256.
EXTREMES = 16
# The standard errors by which an extreme lies off the fit.
WIDENING = 3.0

# In ranges of a model's responses: a push after which its prediction no longer matters.
FAR = 1e3
# Far up and far down, which show whether it can make a point safe; and a little, which shows
# whether it governs the margin there.
PUSHES = (1.0, -1.0, 1e-6)

# The first of these hold for a whole model, and the others at some of its points.
CHECKS = (
    "unknown_fit",
    "unconverged",
    "missing_level",
    "contradicted",
    "miscalibrated",
    "short_record",
    "contradicted_here",
    "few_levels",
    "clipped",
    "outside",
    "isolated",
    "cut_off",
)
WHOLE = CHECKS[: CHECKS.index("contradicted_here")]


class Extreme(NamedTuple):
    """Each model at the edge of what its runs allow. It is cheap, and shows where to sample."""

    number: Int[Array, ""]

    def sign(self, fit: Float[ArrayLike, "..."]) -> Float[Array, ""]:
        """Up or down, for the model that has these fitted numbers. Neighbours are opposite."""
        bit = (fingerprint(fit) >> (8 + self.number // 2).astype(jnp.uint32)) & 1
        return jnp.where(bit.astype(jnp.int32) == self.number % 2, 1.0, -1.0).astype(float)


class Draw(NamedTuple):
    """A posterior draw of each model."""

    number: Int[Array, ""]

    def normals(self, fit: Float[ArrayLike, "..."], n: int) -> Float[Array, " n"]:
        """For the model that has these fitted numbers. Neighbours are opposite."""
        half = DRAWS // 2
        # Within each block of columns, the draws have exactly the covariance that they should.
        blocks = np.linalg.qr(np.random.default_rng(n).standard_normal((-(-n // half), half, half)))
        pool = np.hstack(list(blocks[0]))[:, :n] * half**0.5
        row = self.place(fit, DRAWS)
        return jnp.asarray(pool, float)[row // 2] * (1 - 2 * (row % 2)).astype(float)

    def place(self, fit: Float[ArrayLike, "..."], n: int) -> Int[Array, ""]:
        """One of `n` stored draws. Each model takes them in an order of its own."""
        word = fingerprint(fit)
        order = jnp.argsort(_mixed(word + jnp.arange(DRAWS, dtype=jnp.uint32)))
        return order[self.number].astype(jnp.int32) * n // DRAWS


class Probe(NamedTuple):
    """Each model pushed wherever one of its checks finds fault, by each of `PUSHES` in turn."""

    number: Int[Array, ""]

    def push(self, sizes: Mapping[str, ArrayLike]) -> Float[Array, "..."]:
        """From the size for each check, which is zero where it finds nothing."""
        total = jnp.zeros(())
        for name, size in sizes.items():
            total += jnp.where(self.number // len(PUSHES) == CHECKS.index(name), size, 0.0)
        return total * jnp.asarray(PUSHES, float)[self.number % len(PUSHES)]


def widening(extreme: Extreme, fit: Float[ArrayLike, "..."]) -> Float[Array, ""]:
    """The standard errors by which the model with these fitted numbers lies off its fit."""
    return WIDENING * extreme.sign(fit)


Variation: TypeAlias = Extreme | Draw | Probe
KINDS = (Extreme, Draw, Probe)


class NotFollowedError(Exception):
    """A function calls a fitted model whose variations it cannot follow."""


class _Selection:
    """It equals no other, so JAX traces even the user's own `jit` and `scan` again."""

    def __init__(self, variation: Variation | None) -> None:
        self.variation = variation


_selected = jax.make_user_context(None)


@contextlib.contextmanager
def selecting(variation: Variation) -> Iterator[None]:
    """Within it, every model predicts with this variation."""
    selection = _Selection(variation)
    try:
        with _selected(selection):
            yield
    finally:
        selection.variation = None  # JAX's caches outlive the trace.


@contextlib.contextmanager
def taken() -> Iterator[Variation | None]:
    """The selected variation. Within it there is none, so compiled functions are found again."""
    if (selection := _selected.value) is None:
        yield None
    else:
        with _selected(None):
            yield selection.variation


def over(
    kind: type[Variation] | None, numbers: Int[np.ndarray, " n"], function: Callable[[], _T]
) -> _T:
    """What a function gives under each of these variations, or with no `kind` under none."""

    def varied(number: Array) -> _T:
        with contextlib.nullcontext() if kind is None else selecting(kind(number)):
            return function()

    return jax.vmap(varied)(jnp.asarray(numbers))


def marked(x: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """The points at which a model predicts."""
    return checkpoint_name(x, MARK)


def fingerprint(fit: Float[ArrayLike, "..."]) -> UInt32[Array, ""]:
    """Every call of one model gets the same draw by this, and other models independent ones."""
    values = jax.lax.stop_gradient(jnp.asarray(fit)).astype(jnp.float32)
    return _mixed(jnp.sum(jax.lax.bitcast_convert_type(values, jnp.uint32), dtype=jnp.uint32))


def _mixed(word: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The last step of MurmurHash3, after which each bit depends on all."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
