"""Variants of a limit state, each of which follows one operand of one minimum or maximum.

The slope of a system's margin is that of the least of its parts. A part in larger units is the
least only next to its own failure region, so no slope leads there, and among many inputs no sample
hits a narrow region. A search that follows that part alone finds it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Float

from jaxrel.problems.interpreter import applied, interpreted
from jaxrel.problems.standard import Points
from jaxrel.problems.systems import Components
from jaxrel.problems.tracing import Traced

# The last quarter of the variants are the function itself.
VARIANTS, _CHANGED = 128, 96
# An operation gets variants in proportion to its operands, up to so many. The others need some too.
_MOST_OPERANDS = 32
_PAIRS, _PLACES = ("min", "max"), ("argmin", "argmax")
_CHOICES = (*_PAIRS, *_PLACES, "reduce_min", "reduce_max", "sort")
_CALLS = ("jit", "remat2", "checkpoint")

# The numbers of the choices that a quantity depends on, or None if it depends on no input at all.
_Origin: TypeAlias = frozenset[int] | None
# By the `id` of an operation: its number if it is a choice, or the same for the program it calls.
_Places: TypeAlias = dict[int, "int | _Places"]


class _Choice(NamedTuple):
    """A minimum, a maximum or a sort. Its `size` is zero if it only applies a fixed bound."""

    operands: list[_Origin]
    size: int


@final
class Branches(eqx.Module):
    """Variant number `point.seeds[0]` of a function. Zero is the function itself.

    In a variant, one choice returns one of its operands, and the later choices pass that on. The
    earlier ones are kept, as that of a parallel system inside a series must be. So are any inside
    a loop, a `cond` or a function with a derivative rule of its own.
    """

    function: Traced

    def __call__(self, point: Points) -> tuple[Float[Array, ""], Components | None]:
        assert point.seeds is not None
        program, variant = self.function.program, point.seeds[0].astype(jnp.int32)
        places, choices = _choices_of(self.function)
        shares = jnp.asarray(_shares(choices), jnp.float32)[variant]
        args = [*self.function.constants, *jax.tree.leaves(point._replace(seeds=None))]
        return jax.tree.unflatten(program.structure, _varied(program.jaxpr, args, places, shares))


def has_branches(function: Traced) -> bool:
    """Whether it chooses among several quantities that depend on the inputs."""
    return function.uses(*_CHOICES) and bool(_choices_of(function)[1])


def _choices_of(function: Traced) -> tuple[_Places, list[_Choice]]:
    jaxpr, constants, choices = function.program.jaxpr, len(function.constants), []
    origins = [None if k < constants else frozenset[int]() for k in range(len(jaxpr.invars))]
    return _followed(jaxpr, origins, choices)[0], choices


def _followed(
    jaxpr: Jaxpr, arguments: Sequence[_Origin], choices: list[_Choice]
) -> tuple[_Places, list[_Origin]]:
    """Where a program's choices are, and the origins of its results. It adds to `choices`."""
    places: _Places = {}
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[object]) -> list[_Origin]:
        return [known.get(atom) if isinstance(atom, Var) else None for atom in atoms]

    for eqn in jaxpr.eqns:
        origins = read(eqn.invars)
        if not (varying := [origin for origin in origins if origin is not None]):
            continue
        results = [joined := frozenset[int]().union(*varying)] * len(eqn.outvars)
        if eqn.primitive.name in _CALLS:
            inner, results = _followed(_called(eqn)[0], origins, choices)
            places |= {id(eqn): inner} if inner else {}
        # A fixed bound on a choice hides its slope too. One on anything else may prevent a NaN.
        elif (size := _size(eqn)) > 1 and (joined or None not in origins):
            places[id(eqn)], results = len(choices), [joined | {len(choices)}]
            choices.append(_Choice(origins, 0 if None in origins else size))
        known.update(zip(eqn.outvars, results, strict=True))
    return places, read(jaxpr.outvars)


def _called(eqn: JaxprEqn) -> tuple[Jaxpr, list[Array]]:
    """The program and its constants."""
    program = eqn.params["jaxpr"]
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def _axes(eqn: JaxprEqn) -> tuple[int, ...]:
    return (eqn.params["dimension"],) if eqn.primitive.name == "sort" else eqn.params["axes"]


def _size(eqn: JaxprEqn) -> int:
    """The number of real values among which an operation chooses, if it does."""
    if eqn.primitive.name not in _CHOICES or len(eqn.outvars) > 1:
        return 0
    operand = cast(jax.core.ShapedArray, eqn.invars[0].aval)
    if not (jnp.issubdtype(operand.dtype, jnp.floating) and operand.size):
        return 0
    return 2 if eqn.primitive.name in _PAIRS else math.prod(operand.shape[k] for k in _axes(eqn))


def _shares(choices: list[_Choice]) -> Float[np.ndarray, "variants choices"]:
    """How far along its operands each choice picks in each variant, or -1 where it is kept."""
    edges = np.cumsum([0] + [min(choice.size, _MOST_OPERANDS) for choice in choices])
    places = np.interp((np.arange(_CHANGED) + 0.5) / _CHANGED * edges[-1], edges, range(len(edges)))
    targets, shares = places.astype(int), np.full((VARIANTS + 1, len(choices)), -1.0)
    for number, (operands, _) in enumerate(choices):
        passed = np.array([np.isin(targets, list(origin or ())) for origin in operands])
        # Which element of an array depends on the target is not known, so it may be any.
        anywhere = np.random.default_rng(number).permutation(_CHANGED) / _CHANGED
        later = np.where(passed.all(axis=0), anywhere, 0.75 * passed[-1])
        own = np.where(targets == number, places - number, -1.0)
        shares[1 : _CHANGED + 1, number] = np.where(passed.any(axis=0), later, own)
    return shares


def _varied(
    jaxpr: Jaxpr, args: Sequence[Array], places: _Places, shares: Float[Array, " choices"]
) -> list[Array]:
    def rule(eqn: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if (place := places.get(id(eqn))) is None:
            return None
        if isinstance(place, dict):
            inner, constants = _called(eqn)
            return _varied(inner, [*constants, *operands], place, shares)
        (kept,), share = applied(jaxpr, eqn, operands), shares[place]
        return [jnp.where(share < 0, kept, _operand(eqn, operands, share).astype(kept.dtype))]

    return interpreted(jaxpr, args, rule)


def _operand(eqn: JaxprEqn, operands: list[Array], share: Float[Array, ""]) -> Array:
    """The one that lies this share of the way through them, or for `argmin` its place."""
    if eqn.primitive.name in _PAIRS:
        return jnp.where(share < 0.5, *operands)
    axes = _axes(eqn)
    values = jnp.moveaxis(operands[0], axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    place = jnp.clip(share * len(values), 0, len(values) - 1).astype(jnp.int32)
    if eqn.primitive.name == "sort":
        return jnp.expand_dims(values[place], axes)
    return place if eqn.primitive.name in _PLACES else values[place]
