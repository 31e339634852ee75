"""Settings that several methods share, and their checks."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Float

from jaxrel._checks import positive, real, require, show
from jaxrel.problems.arguments import as_count

MAX_CALLS = 10_000_000


@final
class Budget(eqx.Module):
    """When sampling stops: after `n` draws, or else at `target_cov` or `max_calls`."""

    n: int | None = eqx.field(static=True)
    target_cov: Float[Array, ""] | None
    max_calls: int = eqx.field(static=True)

    def __init__(self, n: int | None, target_cov: Any, max_calls: int) -> None:
        if n is not None and target_cov is not None:
            raise ValueError("Give n or target_cov, not both. max_calls bounds a run to a target.")
        self.n = None if n is None else as_count(n, "n")
        target_cov = 0.05 if target_cov is None else target_cov
        self.target_cov = as_target("target_cov", target_cov) if n is None else None
        self.max_calls = as_count(max_calls, "max_calls")


def as_target(name: str, cov: Any) -> Float[Array, ""]:
    """A CoV to reach."""
    value = real(name, cov)
    if value.ndim:
        raise ValueError(f"{name} must be one number, not {show(value)}.")
    message = f"{name} is a fraction, such as 0.05 for 5%, not {show(value)}."
    return require(value < 1, positive(name, value), message)


def as_level_probability(value: float, n: int, kept: int) -> float:
    """The share of a level's `n` samples that leads to the next; at least `kept` of them."""
    share = float(real("level_probability", value))
    if not 0 < share <= 0.5:
        raise ValueError(f"level_probability must be above 0 and at most 0.5, not {value}.")
    if n * share < kept - 1e-9:
        raise ValueError(
            f"n must be at least {kept / share:.0f} for level_probability={share}, not {n}."
        )
    return share
