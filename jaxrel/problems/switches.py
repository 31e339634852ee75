"""The operations at which a limit state may jump, and a derivative that includes those jumps.

A comparison, a rounding or a search in a table turns a real number s into a discrete one. Autodiff
takes that for a constant, and so misses what the jumps of `g` add to the derivative of a mean. That
part is the change of `g` as the discrete result alone follows s a little way up and down, over
that distance, times the derivative of s.
"""

import functools
import math
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Bool, Float

from jaxrel._tangents import vanishing
from jaxrel.problems.interpreter import Origin, Places, applied, followed, rewritten
from jaxrel.problems.standard import Points, Space
from jaxrel.problems.systems import Components
from jaxrel.problems.tracing import Program, Traced
from jaxrel.simulators.structure import CONTINUOUS

# Each number that is followed takes two more calls for a gradient.
_MOST_FOLLOWED = 64
# Across the largest step that is smoothed, the width goes through some 60 cycles.
_FREQUENCY = 400.0
_COMPARISONS, _ROUNDINGS = ("lt", "le", "gt", "ge"), ("floor", "ceil", "round", "sign")
# These jump too, but have no one operand to follow.
_OTHERS = ("rem", "top_k")
# Equality has no probability, and a function's own rule is trusted.
_EXEMPT = ("eq", "ne", "is_finite", "bitcast_convert_type", "custom_jvp_call", "custom_vjp_call")


class _Switch(NamedTuple):
    """An operation that may jump.

    Attributes:
        operand: The place of s among its operands, or None if it cannot be followed.
        start: The place of s among all the numbers that are followed, and `shape` its shape.
    """

    operand: int | None
    start: int = 0
    shape: tuple[int, ...] = ()


class _Seen(NamedTuple):
    """The results of a program, each s, and the operands that are not followed."""

    results: list[Array]
    arguments: dict[int, Array]
    others: list[Array]


class Smoothing(NamedTuple):
    """How the jumps enter a derivative.

    Attributes:
        on: Whether they do.
        widths: How far each s is followed both ways.
        largest: For each s, the largest single jump that counts as a slope.
        fill: The slope that stands for a larger one, or for an operation that is not followed.
    """

    on: Bool[Array, ""]
    widths: Float[Array, " followed"]
    largest: Float[Array, " followed"]
    fill: Float[Array, ""]


@final
class Smoothed(eqx.Module):
    """The same function, whose derivative includes its jumps."""

    function: Traced
    smoothing: Smoothing | None

    def __call__(self, point: Points) -> tuple[Float[Array, ""], Components | None]:
        assert self.smoothing is not None
        smoothing, seen = jax.lax.stop_gradient(self.smoothing), _seen(self.function, point, None)
        fixed = jax.lax.stop_gradient((self.function, point, seen.results[0]))
        slopes = jax.lax.cond(
            smoothing.on, lambda: _secants(*fixed, smoothing), lambda: 0 * smoothing.widths
        )
        switches, fill = _switches_of(self.function)[1], jnp.where(smoothing.on, smoothing.fill, 0)
        parts = [_part(slopes, switches[k]) * s for k, s in seen.arguments.items()]
        parts += [fill * operand for operand in seen.others]
        value = seen.results[0] + sum(vanishing(part).sum().astype(float) for part in parts)
        return jax.tree.unflatten(self.function.program.structure, [value, *seen.results[1:]])


def may_jump(function: object) -> bool:
    """Whether the margin depends on such an operation, with an operand that the inputs move."""
    return isinstance(function, Traced) and bool(_switches_of(function)[1])


def may_jump_in_inputs(space: Space) -> bool:
    """Whether the parameters of a conditional input depend on such an operation."""
    entries = [e for group in (space.inputs, space.latent) if group for e in group.entries]
    return any(may_jump_anywhere(e.program) for e in entries if isinstance(e, Traced))


def may_jump_anywhere(program: Program) -> bool:
    """Whether any result of a program depends on such an operation."""
    return _depends(program, id(program.jaxpr), (True,) * len(program.jaxpr.invars), False, None)


def jumps_with(function: object, moving: object, but_for_followed: bool) -> bool:
    """Whether the margin depends on one that the constants in `moving` reach.

    Those that the inputs reach too are followed by `Smoothed`, and can be left out.
    """
    if not (isinstance(function, Traced) and isinstance(moving, Traced)):
        return False
    marks = [None if constant is None else True for constant in moving.constants]
    marks += [False] * (len(function.origins) - len(marks))
    program = function.program
    return _depends(program, id(program.jaxpr), tuple(marks), but_for_followed, 1)


@functools.lru_cache(maxsize=32)
def _depends(
    program: Program,
    identity: int,
    marks: tuple[bool | None, ...],
    alone: bool,
    results: int | None,
) -> bool:
    """Whether the first results depend on a switch that arguments marked True reach.

    If `alone`, none that is marked False may reach it.
    """
    marked, other = -1, -2

    def choose(eqn: JaxprEqn, origins: list[Origin]) -> int | None:
        reals = [o for v, o in zip(eqn.invars, origins, strict=True) if o and _is_real(v)]
        reaching = frozenset[int]().union(*reals)
        wanted = marked in reaching and not (alone and other in reaching)
        return 0 if wanted and (_is_switch(eqn) or _holds_switches(eqn)) else None

    origins = [None if mark is None else frozenset([marked if mark else other]) for mark in marks]
    # A parameter that is cut off has its derivative by another way, such as the score.
    found = followed(program.jaxpr, origins, choose, ["stop_gradient"])[1]
    return any(0 in (origin or ()) for origin in found[:results])


def count_followed(function: Traced) -> int:
    return sum(
        math.prod(s.shape) for s in _switches_of(function)[1].values() if s.operand is not None
    )


def arguments_at(function: Traced, point: Points) -> Float[Array, " followed+1"]:
    """The margin, and then every s that is followed."""
    seen = _seen(function, point, None)
    parts = (seen.results[0], *seen.arguments.values())
    return jnp.concatenate([part.ravel().astype(float) for part in parts])


def _secants(
    function: Traced, point: Points, value: Array, smoothing: Smoothing
) -> Float[Array, " followed"]:
    # Many points of the boundary lie right at a step, where one width would always span the same
    # number of steps. So it varies by half, as a triangle wave of the margin, which is arbitrary.
    wave = jnp.arcsin(jnp.sin(_FREQUENCY * value / smoothing.largest)) / jnp.pi
    widths = smoothing.widths * (1 + jnp.nan_to_num(wave))
    offsets = jnp.concatenate([jnp.diag(widths), -jnp.diag(widths)])
    values = jax.vmap(lambda offset: _seen(function, point, offset).results[0])(offsets)
    above, below = jnp.split(values - value, 2)
    # Many small steps are alike on both sides, and one large step is not.
    small = jnp.abs(above + below) <= smoothing.largest
    slopes = jnp.where(small, (above - below) / (2 * widths), smoothing.fill)
    return jnp.where(widths > 0, slopes, 0.0)


def _seen(function: Traced, point: Points, offsets: Float[Array, " followed"] | None) -> _Seen:
    """With the discrete results that each s would have, if it were moved by its offset."""
    (places, switches), seen = _switches_of(function), _Seen([], {}, [])

    def moved(
        number: int, jaxpr: Jaxpr, eqn: JaxprEqn, operands: list[Array]
    ) -> list[Array] | None:
        if (switch := switches.get(number)) is None:
            return None
        place, compares = switch.operand, eqn.primitive.name in _COMPARISONS
        if compares and place is not None:
            seen.arguments[number] = jnp.subtract(*operands)
        else:
            reals = (k for k, v in enumerate(eqn.invars) if _is_real(v) and k != place)
            seen.others.extend(operands[k] for k in reals)
            seen.arguments.update({} if place is None else {number: operands[place]})
        if offsets is None or place is None:
            return None
        operands[place] += _part(offsets, switch).astype(_aval(eqn.invars[place]).dtype)
        return [eqn.primitive.bind(*operands)] if compares else applied(jaxpr, eqn, operands)

    args = [*function.constants, *jax.tree.leaves(point)]
    return seen._replace(results=rewritten(function.program.jaxpr, args, places, moved))


def _part(values: Float[Array, " followed"], switch: _Switch) -> Array:
    return values[switch.start : switch.start + math.prod(switch.shape)].reshape(switch.shape)


def _switches_of(function: Traced) -> tuple[Places, dict[int, _Switch]]:
    """Those that the margin depends on, by their numbers."""
    program = function.program
    return _found(program, id(program.jaxpr), tuple(function.origins))


@functools.lru_cache(maxsize=8)
def _found(
    program: Program, identity: int, origins: tuple[Origin, ...]
) -> tuple[Places, dict[int, _Switch]]:
    """Equal programs have operations of their own, so the key has the identity of one."""
    chosen: list[tuple[JaxprEqn, list[int]]] = []

    def choose(eqn: JaxprEqn, origins: list[Origin]) -> int | None:
        pairs = enumerate(zip(eqn.invars, origins, strict=True))
        varying = [k for k, (v, origin) in pairs if origin is not None and _is_real(v)]
        if not varying or not (_is_switch(eqn) or _holds_switches(eqn)):
            return None
        chosen.append((eqn, varying))
        return len(chosen) - 1

    places, (margin, *_) = followed(program.jaxpr, origins, choose)
    switches, start = {}, 0
    for number in sorted(margin or ()):
        eqn, varying = chosen[number]
        compares = eqn.primitive.name in _COMPARISONS
        shape = _aval(eqn.outvars[0] if compares else eqn.invars[varying[0]]).shape
        one = compares or (_is_switch(eqn) and len(varying) == 1)
        if one and start + math.prod(shape) <= _MOST_FOLLOWED:
            switches[number] = _Switch(0 if compares else varying[0], start, shape)
            start += math.prod(shape)
        else:
            switches[number] = _Switch(None)
    return places, switches


def _is_switch(eqn: JaxprEqn) -> bool:
    """Whether it turns real numbers into discrete ones only."""
    name = eqn.primitive.name
    discrete = name in _ROUNDINGS or not any(map(_is_real, eqn.outvars))
    exempt = name in _EXEMPT or CONTINUOUS in str(eqn.source_info.name_stack)
    return discrete and any(map(_is_real, eqn.invars)) and not exempt


def _holds_switches(eqn: JaxprEqn) -> bool:
    """Whether it gives real numbers that may jump. A solver's loop does so only by its error."""
    name = eqn.primitive.name
    if name in _OTHERS or (name == "sort" and len(eqn.outvars) > 1):
        return True
    if name in (*_EXEMPT, "while") or CONTINUOUS in str(eqn.source_info.name_stack):
        return False
    inner = (step for jaxpr in jaxprs_in_params(eqn.params) for step in jaxpr.eqns)
    return any(_is_switch(step) or _holds_switches(step) for step in inner)


def _aval(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def _is_real(atom: Var | Literal) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", np.int32), jnp.floating)
