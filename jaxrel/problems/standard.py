"""A problem as estimators see it: one batched function of standard normal points."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.kinds import AbstractProblem, Problem

Table = dict[str, Array]


class StandardLimitState(eqx.Module):
    """G(u), where the columns of `u` are the inputs and then the latent variables."""

    problem: AbstractProblem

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

    def __call__(
        self, u: Float[Array, "n dim"], keys: PRNGKeyArray | None = None
    ) -> Float[Array, " n"]:
        """G at each row. NaN becomes -inf under `on_nan="fail"` and +inf under `"safe"`."""
        return self.at_physical(*self.physical(u), keys)

    def at_physical(
        self, x: Table, z: Table, keys: PRNGKeyArray | None = None
    ) -> Float[Array, " n"]:
        """The same for tables of inputs and latent variables."""
        if self.keyed and keys is None:
            raise TypeError("This limit state is g(x, key), so it needs one key a point.")
        extra = (keys,) if self.keyed else () if self.problem.latent is None else (z,)
        values = jax.vmap(self._at_one_point)(x, *extra)
        if self.problem.on_nan != "raise":
            stand_in = -jnp.inf if self.problem.on_nan == "fail" else jnp.inf
            values = jnp.where(jnp.isnan(values), stand_in, values)
        # A bad parameter cannot raise under jit and gives NaN inputs. Neither on_nan nor a
        # comparison inside g may turn those into a probability.
        return jnp.where(nan_rows(x) | nan_rows(z), jnp.nan, values)

    def log_s(self, g: AbstractEmulatedLimitState, x: Table) -> Float[Array, " n"]:
        """The log of an emulator's failure probability at each row, under the same NaN rules."""
        log_s, on_nan = g.log_failure_probability(x).astype(float), self.problem.on_nan
        if on_nan != "raise":
            log_s = jnp.where(jnp.isnan(log_s), 0.0 if on_nan == "fail" else -jnp.inf, log_s)
        return jnp.where(nan_rows(x), jnp.nan, log_s)

    def _at_one_point(self, x: Table, *extra: Any) -> Float[Array, ""]:
        # vmap sorts a dict's keys, and g may rely on the order that the user gave.
        x = {name: x[name] for name in self.problem.inputs.names}
        latent = self.problem.latent
        if latent is not None:
            extra = ({name: extra[0][name] for name in latent.names},)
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
                "place of if, min and max on the inputs. If g cannot be written in JAX, run it "
                "yourself and fit a surrogate to the runs."
            ) from error
        return _checked_value(value)


def nan_rows(table: Mapping[str, Array]) -> Bool[Array, " n"] | Bool[Array, ""]:
    """Whether each row of a table holds a NaN."""
    found = jnp.asarray(False)
    for column in table.values():
        found = found | jnp.isnan(column).any(axis=tuple(range(1, column.ndim)))
    return found


def _checked_value(value: object) -> Float[Array, ""]:
    if not (eqx.is_array_like(value)):
        raise TypeError(f"g must return one real number, but returned {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.dtype == bool:
        raise TypeError(
            "g returned a boolean. Return the margin itself, such as capacity - demand: "
            "failure is g <= 0."
        )
    if jnp.iscomplexobj(array):
        raise TypeError("g returned a complex number. Return its real part or its modulus.")
    if array.shape != ():
        raise ValueError(
            f"g must return a scalar for one point, but returned shape {array.shape}. "
            "If any one of several margins means failure, return their jnp.min."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
