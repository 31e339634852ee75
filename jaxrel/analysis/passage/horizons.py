"""A limit state with one margin a step, as an ordinary problem for each horizon."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import concrete
from jaxrel._compile import is_eager
from jaxrel.distributions import Inputs
from jaxrel.problems.kinds import OnNan, Problem
from jaxrel.problems.posterior import AbstractPosterior, prior_of
from jaxrel.problems.standard import StandardLimitState, example
from jaxrel.problems.tracing import traced_repeatably
from jaxrel.simulators import BlackBox
from jaxrel.simulators.batch import MOST_COMPONENTS


@final
class Horizons(eqx.Module):
    """It holds all that `g` reads, so it is safe as an argument of `jit` and of `grad`.

    Attributes:
        g: A traced function of one point, or a black box.
    """

    g: Any
    inputs: Inputs | AbstractPosterior
    steps: int = eqx.field(static=True)
    on_nan: OnNan = eqx.field(static=True)

    @staticmethod
    def of(
        g: Callable[..., Any], inputs: Inputs | AbstractPosterior, on_nan: OnNan, steps: int | None
    ) -> "Horizons":
        """`steps` is the number of the user's times, if there are any."""
        Problem(g, inputs, on_nan=on_nan)  # For its checks of these three.
        if isinstance(g, BlackBox):
            return Horizons(g, inputs, _steps_of_a_black_box(steps), on_nan)
        # The user's own jit would keep its first trace.
        while isinstance(g, jax.stages.Wrapped) and hasattr(g, "__wrapped__"):
            g = g.__wrapped__  # pyright: ignore[reportAttributeAccessIssue]

        def margins(x: dict[str, Array]) -> Float[Array, " steps"]:
            return _checked(g({name: x[name] for name in inputs}), steps)

        space = StandardLimitState.of(Problem(margins, prior_of(inputs), system="series")).space
        function = traced_repeatably("g", margins, example(space, False).x)
        inputs = inputs if isinstance(inputs, AbstractPosterior) else space.inputs
        return Horizons(function, inputs, function.program.shapes.shape[0], on_nan)

    @property
    def opaque(self) -> bool:
        return isinstance(self.g, BlackBox)

    def problem(self, last: Any) -> Problem:
        """Failure by the step `last`, as a system whose components are the steps."""
        if self.opaque:
            if concrete(last) is None or not is_eager(()):
                raise TypeError("first_passage cannot run a BlackBox under jit or vmap.")
            system = [[step] for step in range(int(last) + 1)]
            return Problem(self.g, self.inputs, on_nan=self.on_nan, system=system)
        # As an array it is an argument of the compiled program, which so serves every horizon.
        counted = np.arange(self.steps) <= last
        undefined = {"raise": jnp.nan, "fail": -jnp.inf, "safe": jnp.inf}[self.on_nan]

        def margins(x: dict[str, Array]) -> Float[Array, " steps"]:
            values = self.g(x)
            return jnp.where(counted, jnp.where(jnp.isnan(values), undefined, values), jnp.inf)

        return Problem(margins, self.inputs, system="series")


def _checked(margins: Any, steps: int | None) -> Float[Array, " steps"]:
    if not (eqx.is_array_like(margins) or isinstance(margins, list | tuple)):
        raise TypeError(f"g must return an array of margins, not a {type(margins).__name__}.")
    array = jnp.asarray(margins)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"g returned values of type {array.dtype}. Return the margins themselves, such as "
            "capacity - demand: failure is a margin of zero or less."
        )
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"g must return one margin for each time step, but returned shape {array.shape}. For "
            "several at each step, return the least. For one in all, use estimate."
        )
    if steps not in (None, len(array)):
        raise ValueError(f"g returned {len(array)} margins, but there are {steps} times.")
    return array.astype(float)


def _steps_of_a_black_box(steps: int | None) -> int:
    if steps is None:
        raise TypeError("A BlackBox does not say how many margins it returns, so give times=.")
    if steps > MOST_COMPONENTS:
        raise ValueError(
            f"A BlackBox may have up to {MOST_COMPONENTS} steps, not {steps}. Return the least "
            "margin of each longer period, such as a year."
        )
    return steps
