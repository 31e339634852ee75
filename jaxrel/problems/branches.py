"""A limit state in which each minimum or maximum may take one given operand.

The slope of a system's margin is that of the least of its parts. A part in larger units is the
least only next to its own failure region, so no slope leads there, and among many inputs no sample
hits a narrow region. A search that follows that part alone finds it.
"""

import enum
import itertools
from collections.abc import Iterator, Sequence
from typing import cast, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Float, Int

from jaxrel.problems.interpreter import applied, interpreted
from jaxrel.problems.standard import Points
from jaxrel.problems.systems import Components
from jaxrel.problems.tracing import Traced

VARIANTS = 128
_PAIRS, _REDUCTIONS, _PLACES = ("min", "max"), ("reduce_min", "reduce_max"), ("argmin", "argmax")


class _Kind(enum.IntEnum):
    """Whether a quantity depends on the inputs, and if so, whether through a minimum or maximum."""

    FIXED, VARYING, CHOSEN = range(3)


@final
class Branches(eqx.Module):
    """Variant number `point.seeds[0]` of a function. Zero is the function itself.

    Over the others, each operation is kept half of the time, as that of a parallel system must be,
    and otherwise takes each of its operands equally often. Those inside a loop are always kept.
    """

    function: Traced

    def __call__(self, point: Points) -> tuple[Float[Array, ""], Components | None]:
        assert point.seeds is not None
        program, variant = self.function.program, point.seeds[0].astype(jnp.int32)
        args = [*self.function.constants, *jax.tree.leaves(point._replace(seeds=None))]
        choices = (_choice(variant, number) for number in itertools.count())
        values = _varied(program.jaxpr, args, _arguments(self.function), choices)
        return jax.tree.unflatten(program.structure, values)


def has_branches(function: Traced) -> bool:
    """Whether it takes a minimum or a maximum of several quantities that depend on the inputs."""
    uses = function.uses(*_PAIRS, *_REDUCTIONS, *_PLACES)
    return uses and bool(_choosing(function.program.jaxpr, _arguments(function)))


def _arguments(function: Traced) -> list[_Kind]:
    constants, count = len(function.constants), len(function.program.jaxpr.invars)
    return [_Kind.FIXED] * constants + [_Kind.VARYING] * (count - constants)


def _choosing(jaxpr: Jaxpr, arguments: Sequence[_Kind]) -> dict[int, list[_Kind]]:
    """The operations that choose or call one that does, by `id`, with their operands' kinds."""
    found, known = {}, dict(zip(jaxpr.invars, arguments, strict=True))
    for eqn in jaxpr.eqns:
        kinds = [
            known.get(v, _Kind.FIXED) if isinstance(v, Var) else _Kind.FIXED for v in eqn.invars
        ]
        result = max(kinds, default=_Kind.FIXED)
        if result != _Kind.FIXED and _chooses(eqn, kinds):
            found[id(eqn)], result = kinds, _Kind.CHOSEN
        known.update(dict.fromkeys(eqn.outvars, result))
    return found


def _chooses(eqn: JaxprEqn, kinds: Sequence[_Kind]) -> bool:
    if eqn.primitive.name == "jit":
        return bool(_choosing(eqn.params["jaxpr"].jaxpr, kinds))
    if eqn.primitive.name not in (*_PAIRS, *_REDUCTIONS, *_PLACES):
        return False
    # A fixed bound on a chosen margin hides its slope too. One on anything else may prevent a NaN.
    matters = _Kind.FIXED not in kinds or _Kind.CHOSEN in kinds
    operand = cast(jax.core.ShapedArray, eqn.invars[0].aval)
    return matters and jnp.issubdtype(operand.dtype, jnp.floating) and operand.size > 0


def _varied(
    jaxpr: Jaxpr, args: Sequence[Array], kinds: Sequence[_Kind], choices: Iterator[Array]
) -> list[Array]:
    choosing = _choosing(jaxpr, kinds)

    def rule(eqn: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if (kinds := choosing.get(id(eqn))) is None:
            return None
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            return _varied(inner.jaxpr, [*inner.consts, *operands], kinds, choices)
        (kept,), choice = applied(jaxpr, eqn, operands), next(choices)
        varying = [a for a, kind in zip(operands, kinds, strict=True) if kind != _Kind.FIXED]
        return [jnp.where(choice < 0, kept, _operand(eqn, varying, choice).astype(kept.dtype))]

    return interpreted(jaxpr, args, rule)


def _operand(eqn: JaxprEqn, operands: list[Array], choice: Float[Array, ""]) -> Array:
    """The one that lies this share of the way through them, or for `argmin` its place."""
    if eqn.primitive.name in _PAIRS:
        return jnp.where(choice < 0.5, operands[0], operands[-1])
    axes = eqn.params["axes"]
    values = jnp.moveaxis(operands[0], axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    place = jnp.floor(jnp.abs(choice) * len(values)).astype(jnp.int32)
    return place if eqn.primitive.name in _PLACES else values[place]


def _choice(variant: Int[Array, ""], operation: int) -> Float[Array, ""]:
    """A column of a Latin hypercube from -1 to 1, where a negative number keeps the operation."""
    column = (2 * np.random.default_rng(operation).permutation(VARIANTS) + 1) / VARIANTS - 1
    return jnp.asarray(np.r_[-1.0, column], jnp.float32)[variant]
