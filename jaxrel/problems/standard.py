"""A problem as estimators see it: one batched function of standard normal points."""

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from jaxrel import _devices
from jaxrel.problems.arguments import as_margin
from jaxrel.problems.blackbox import BlackBox
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.kinds import AbstractProblem, Problem

Table = dict[str, Array]
_T = TypeVar("_T")


class StandardLimitState(eqx.Module):
    """G(u), where the columns of `u` are the inputs and then the latent variables.

    Attributes:
        opaque: Whether `g` calls a black box, as `inspected` finds out.
        mesh: The devices over which the rows of a batch are split.
    """

    problem: AbstractProblem
    opaque: bool = eqx.field(static=True, default=False)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    def inspected(self) -> "StandardLimitState":
        """The same limit state, with `opaque` set by tracing it."""
        seeds = jnp.zeros((1, 2 * self.keyed), jnp.uint32)
        traced = jax.make_jaxpr(lambda u: self(u, seeds))(jnp.zeros((1, self.dim)))
        opaque = _calls_back(traced.jaxpr)
        if opaque and self.mesh is not None:
            raise ValueError("A black box runs on no device. Give it an executor, not a mesh.")
        return StandardLimitState(self.problem, opaque, self.mesh)

    def spread(self, rows: _T) -> _T:
        """Arrays with a row a point, split over the mesh. The compiler splits what follows."""
        return _devices.spread(rows, self.mesh)

    def chunk_size(self, on_a_cpu: int) -> int:
        """A black box's runs are too dear to be drawn in an accelerator's numbers."""
        return on_a_cpu if self.opaque else _devices.chunk_size(on_a_cpu)

    @property
    def dim(self) -> int:
        """The number of standard normal variables."""
        latent = self.problem.latent
        return self.problem.inputs.dim + (0 if latent is None else latent.dim)

    @property
    def keyed(self) -> bool:
        """Whether `g` draws from a PRNG key, so that G is not a function of `u` alone."""
        return self.problem.latent is None and not isinstance(self.problem, Problem)

    @property
    def emulator(self) -> AbstractEmulatedLimitState | None:
        """`g`, if its failure probability given the inputs is known."""
        g = self.problem.g
        return g if isinstance(g, AbstractEmulatedLimitState) else None

    def physical(self, u: Float[Array, "*batch dim"]) -> tuple[Table, Table]:
        """The inputs and the latent variables (empty if there are none) at `u`."""
        inputs, latent = self.problem.inputs, self.problem.latent
        x = inputs.from_normal(u[..., : inputs.dim])
        return x, {} if latent is None else latent.from_normal(u[..., inputs.dim :])

    def seeds(self, key: PRNGKeyArray, n: int) -> UInt32[Array, "n words"]:
        """The data of one PRNG key a point; no words at all unless `g` draws from a key."""
        if not self.keyed:
            return jnp.zeros((n, 0), jnp.uint32)
        return jax.random.bits(key, (n, 2), jnp.uint32)

    def __call__(
        self,
        u: Float[Array, "n dim"],
        seeds: UInt32[Array, "n words"] | None = None,
        mask: Bool[Array, " n"] | None = None,
        tolerant: ArrayLike = False,
    ) -> Float[Array, " n"]:
        """G at each row. NaN becomes -inf under `on_nan="fail"` and +inf under `"safe"`.

        Rows outside `mask` are padding: a black box skips them, and their values mean nothing.
        Unless `tolerant`, a crash that is going to be an error ends a black box's batch.
        """
        u, seeds = self.spread((u, seeds))
        x, z = self.physical(u)
        if mask is not None and self.opaque:
            x = jax.vmap(lambda x, used: jax.tree.map(lambda v: jnp.where(used, v, jnp.nan), x))(
                x, mask
            )
        return self.spread(self.at_physical(x, z, seeds, tolerant))

    def at_point(
        self, u: Float[Array, " dim"], seed: UInt32[Array, " words"] | None = None
    ) -> Float[Array, ""]:
        """G at one point, for callers that deal with NaN themselves. A black box skips NaN `u`."""
        seeds = None if seed is None else seed[None]
        return self(u[None], seeds, ~jnp.isnan(u[:1]), tolerant=True)[0]

    def at_physical(
        self,
        x: Table,
        z: Table,
        seeds: UInt32[Array, "n words"] | None = None,
        tolerant: ArrayLike = False,
    ) -> Float[Array, " n"]:
        """G for tables of inputs and latent variables."""
        extra = () if self.problem.latent is None else (z,)
        if self.keyed:
            if seeds is None:
                raise TypeError("This limit state is g(x, key), so it needs one key a point.")
            extra = (jax.random.wrap_key_data(seeds, impl="threefry2x32"),)
        halt = ~jnp.asarray(tolerant) & (self.problem.on_nan == "raise")
        values = jax.vmap(functools.partial(self._at_one_point, halt))(x, *extra)
        if self.problem.on_nan != "raise":
            stand_in = -jnp.inf if self.problem.on_nan == "fail" else jnp.inf
            values = jnp.where(jnp.isnan(values), stand_in, values)
        # A bad parameter cannot raise under jit and gives NaN inputs. Neither on_nan nor a
        # comparison inside g may turn those into a probability.
        return jnp.where(nan_rows(x) | nan_rows(z), jnp.nan, values)

    def log_s(self, g: AbstractEmulatedLimitState, x: Table) -> Float[Array, " n"]:
        """The log of an emulator's failure probability at each row, under the same NaN rules."""
        log_s = self.spread(g.log_failure_probability(self.spread(x)).astype(float))
        on_nan = self.problem.on_nan
        if on_nan != "raise":
            log_s = jnp.where(jnp.isnan(log_s), 0.0 if on_nan == "fail" else -jnp.inf, log_s)
        return jnp.where(nan_rows(x), jnp.nan, log_s)

    def _at_one_point(self, halt: Array, x: Table, *extra: Any) -> Float[Array, ""]:
        # vmap sorts a dict's keys, and g may rely on the order that the user gave.
        x = {name: x[name] for name in self.problem.inputs.names}
        latent = self.problem.latent
        if latent is not None:
            extra = ({name: extra[0][name] for name in latent.names},)
        if isinstance(self.problem.g, BlackBox):
            return self.problem.g.evaluate(x, extra[0] if extra else None, halt=halt)
        try:
            value = self.problem.g(x, *extra)
        except KeyError as error:
            if len(error.args) != 1 or not isinstance(error.args[0], str | int):
                raise
            known = f"The inputs are {list(x)}"
            if latent is not None:
                known += f" and the latent variables are {list(latent.names)}"
            raise ValueError(f"g asked for the unknown name {error}. {known}.") from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace g. Use jax.numpy in place of numpy and math, and jnp.where in "
                "place of if, min and max on the inputs. If g cannot be written in JAX, wrap it "
                "as BlackBox(g)."
            ) from error
        return as_margin(value)


def nan_rows(table: Mapping[str, Array]) -> Bool[Array, " n"] | Bool[Array, ""]:
    """Whether each row of a table holds a NaN."""
    found = jnp.asarray(False)
    for column in table.values():
        found = found | jnp.isnan(column).any(axis=tuple(range(1, column.ndim)))
    return found


def _calls_back(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("pure_callback", "io_callback")
        or any(map(_calls_back, jax.extend.core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
