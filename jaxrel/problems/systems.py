"""Limit states made of others."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.problems.arguments import as_margin


@final
class System(eqx.Module):
    """The least or the greatest of several margins. Each gets the same arguments, key included."""

    gs: tuple[Callable[..., Any], ...]
    in_series: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not self.gs or not all(map(callable, self.gs)):
            raise TypeError(
                "A system takes one or more limit states, each a function, as series(g1, g2). "
                "For a list write series(*gs), and for a problem pass problem.g."
            )

    def __call__(self, x: Any, *extra: Any) -> Float[Array, ""]:
        margins = jnp.stack([as_margin(g(x, *extra)) for g in self.gs])
        # A plain min or max may drop NaN on some devices.
        value = margins.min() if self.in_series else margins.max()
        return jnp.where(jnp.isnan(margins).any(), jnp.nan, value)


def series(*gs: Callable[..., Any]) -> System:
    """The limit state that fails when any of these does."""
    return System(gs, True)


def parallel(*gs: Callable[..., Any]) -> System:
    """The limit state that fails when all of these do."""
    return System(gs, False)
