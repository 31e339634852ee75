"""Work inside `jax.set_mesh`, a `vmap` over a sharded array, or `shard_map`.

There an array's type says how it is laid out, or that it differs between devices, and JAX refuses
a loop whose state gains such a mark. An estimate never looks across devices, so it runs on arrays
without them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxrel._compile import bound, is_eager
from jaxrel.problems.tracing import Program, Traced

_T = TypeVar("_T")
_TRACED_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def unmarked(function: Callable[..., _T], *trees: Any, split: bool) -> _T:
    """`function(*trees)`, in whichever context. `split` is whether it spreads work over a mesh."""
    context = jax.sharding.get_abstract_mesh()
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    meshes = [context, *(jax.typeof(array).sharding.mesh for array in arrays)]
    mesh = next((m for m in meshes if m.explicit_axes or m.manual_axes), None)
    # Python's loops do not mind the marks.
    if mesh is None or (not split and is_eager(jax.lax.stop_gradient(arrays)) and mesh == context):
        return function(*trees)
    # Outside `set_mesh`, only the arguments of a compiled program tell which devices are meant.
    return bound(_within, mesh, function, trees)()


def _within(mesh: Any, function: Callable[..., Any], trees: Any) -> Any:
    arrays, rest = eqx.partition(trees, lambda leaf: isinstance(leaf, jax.Array))

    def run(arrays: Any) -> Any:
        # Zero, of a type that varies wherever any of the arrays does.
        zero = sum(jnp.zeros_like(_data(a), jnp.float32, ()) for a in jax.tree.leaves(arrays))
        types = (jax.typeof(zero), _plain(jax.typeof(zero)))
        # Adding it makes the derivative in an array that all devices share a sum over them.
        arrays = jax.tree.map(lambda a: a + zero if eqx.is_inexact_array(a) else a, arrays)
        given = eqx.combine(jax.tree.map(lambda a: _retype.bind(a, types=types), arrays), rest)
        given = jax.tree.map(_plain_function, given, is_leaf=lambda node: isinstance(node, Traced))
        return jax.tree.map(lambda a: _retype.bind(a, types=types[::-1]), function(*given))

    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return run(arrays)
        return jax.sharding.auto_axes(run, out_sharding=PartitionSpec())(arrays)


def _data(array: Any) -> Any:
    return jax.random.key_data(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else array


def _plain(aval: Any) -> Any:
    return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)


def _plain_function(node: Any) -> Any:
    if not isinstance(node, Traced):
        return node
    (copy,) = jax.make_jaxpr(lambda a: _retype.bind(a, types=(_plain(jax.typeof(a)),) * 2))(
        0.0
    ).eqns
    shapes = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), node.program.shapes)
    program = Program(_rebuilt(node.program.jaxpr, copy), shapes)
    return Traced(node.constants, program, tuple(map(_plain_function, node.varied)))


def _rebuilt(value: Any, copy: Any) -> Any:
    """A program, or a setting in one, without marks. `copy` is an identity in this context."""
    if isinstance(value, NamedSharding):
        return None
    if isinstance(value, tuple):
        parts = [_rebuilt(part, copy) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)  # pyright: ignore
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    known: dict[Any, Any] = {}

    def atoms(old: Any) -> list[Any]:
        def atom(v: Any) -> Any:
            if isinstance(v, Literal):
                return Literal(v.val, _plain(v.aval))
            return known.get(v) or known.setdefault(v, Var(_plain(v.aval)))

        return list(map(atom, old))

    def rebuilt(eqn: Any) -> Any:
        params = {name: _rebuilt(setting, copy) for name, setting in eqn.params.items()}
        params |= {k: _rule(params[k], eqn.ctx, copy) for k in _TRACED_RULES if k in params}
        new = copy if eqn.primitive.name == "pvary" else eqn.replace(params=params, ctx=copy.ctx)
        return new.replace(invars=atoms(eqn.invars), outvars=atoms(eqn.outvars))

    variables = {name: atoms(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
    new = jaxpr.replace(eqns=list(map(rebuilt, jaxpr.eqns)), **variables)
    return ClosedJaxpr(new, value.consts) if isinstance(value, ClosedJaxpr) else new


def _rule(trace: Any, context: Any, copy: Any) -> Any:
    """A rule of differentiation is traced only when it is needed, and with the old types."""

    def traced(*args: Any) -> Any:
        with context.manager:
            return _rebuilt(trace.call_wrapped(*args), copy)

    return linear_util.wrap_init(traced, debug_info=trace.debug_info)


# The identity, but that its result has the marks of the second of two scalar `types`.
_retype = Primitive("retype")
_retype.def_impl(lambda a, types: jax.jit(functools.partial(_retype.bind, types=types))(a))
_retype.def_abstract_eval(
    lambda a, types: types[1].update(shape=a.shape, dtype=a.dtype, weak_type=a.weak_type)
)
mlir.register_lowering(_retype, lambda context, a, types: [a])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda change, _, types: [_retype.bind(change, types=types[::-1])])
