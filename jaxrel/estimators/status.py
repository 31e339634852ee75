"""How an estimate ended, as a code that passes through `jit` and `vmap`."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxrel._checks import concrete

Name = Literal["ok", "budget_spent", "no_failure", "few_effective_samples", "beyond_reach", "nan"]
NAMES: tuple[Name, ...] = get_args(Name)

# A short estimate is not `ok`, but its interval holds. Every other status but "ok" is invalid.
SHORT: dict[Name, str] = {
    "budget_spent": "the budget was spent before the target CoV was met. Raise max_calls.",
    "no_failure": "no failure was seen, so only the upper bound is known. Draw more samples.",
    "few_effective_samples": (
        "a few samples carry nearly all of Pf, so trust the interval alone. Draw more samples."
    ),
    "beyond_reach": (
        "the sampler stops at 6.3 standard deviations, and the probability beyond is not small "
        "beside the standard error. The interval allows for it; more samples will not help."
    ),
}


class Status(eqx.Module):
    """One of `NAMES`, or an array of them. Compare it with a name: `status == "no_failure"`."""

    code: Int[Array, "*batch"]

    @staticmethod
    def first_of(*cases: tuple[Name, ArrayLike]) -> "Status":
        """The first name whose condition holds, else "ok"."""
        code = jnp.int32(0)
        for name, holds in reversed(cases):
            code = jnp.where(holds, jnp.int32(NAMES.index(name)), code)
        return Status(code)

    @property
    def invalid(self) -> Bool[Array, "*batch"]:
        """Whether there is no result at all."""
        return ~jnp.isin(self.code, jnp.array([NAMES.index(name) for name in ("ok", *SHORT)]))

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in NAMES:
            raise ValueError(f"No status is named {other!r}; the names are {list(NAMES)}.")
        return self.code == NAMES.index(other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __str__(self) -> str:
        code = concrete(self.code)
        return "<traced>" if code is None else str(np.asarray(NAMES)[code])

    def __repr__(self) -> str:
        return f"Status({self})"
