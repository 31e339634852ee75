"""The result of `optimize`."""

import dataclasses
from typing import final

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxrel._checks import show
from jaxrel._result import AbstractResult, Reasons
from jaxrel.analysis.optimization.situations import Result

_SHORT = {
    "infeasible": (
        "No design was found within the bounds that meets the target. {} Widen "
        "the bounds, lower the target or try another start."
    ),
    "unconfirmed": "A fresh estimate does not confirm that the design meets the target. {}",
    "stepped": (
        "{} So a cheaper design may exist. Optimise a smooth version, such as one without the "
        "rounding or with jnp.interp for a table, and then round the design and estimate its Pf."
    ),
    "not_converged": (
        "The search ran out of steps or of progress, so a cheaper design may exist. Start again "
        "from this one, or raise max_steps."
    ),
}
_MOST_SHOWN = 12


@final
@dataclasses.dataclass(frozen=True)
class DesignHistory:
    """The designs that `optimize` tried, in order.

    Attributes:
        cost: The cost of each, with the expected cost of failure.
        beta: The reliability index of each problem there, as the search saw it.
        n_calls: The calls up to then.
    """

    cost: Float[np.ndarray, " steps"]
    beta: Float[np.ndarray, "steps problems"]
    n_calls: Float[np.ndarray, " steps"]


@final
@dataclasses.dataclass(frozen=True)
class Optimum(AbstractResult[bool]):
    """The result of `optimize`.

    Attributes:
        design: The design, in the structure of `start`.
        cost: Its cost, without that of failure.
        estimates: For each problem or margin, an estimate from samples that the search did not use.
        target_betas: The target reliability index of each, or minus infinity if it has none.
        status: "ok", "infeasible", "unconfirmed", "stepped" or "not_converged".
        n_steps: The number of designs tried.
        n_calls: Evaluations of all limit states, the final check included.
        names: The name of each of `estimates`.
        expected_cost: The cost plus each `cost_of_failure` times its Pf.
        history: The arrays `cost`, `beta` and `n_calls`, with a row for each design tried.
        cause: Which targets, costs or constraints make it infeasible, unconfirmed or stepped.
    """

    design: PyTree
    cost: float
    estimates: tuple[Result, ...]
    target_betas: tuple[float, ...]
    status: str
    n_steps: int
    n_calls: int
    names: tuple[str, ...] | None = None
    expected_cost: float | None = None
    history: DesignHistory | None = None
    cause: str | None = None

    def _reasons(self) -> Reasons:
        return {name: text.format(self.cause or "") for name, text in _SHORT.items()}

    def __repr__(self) -> str:
        design = repr(jax.tree.map(show, self.design)).replace("'", "")
        priced = self.expected_cost not in (None, self.cost)
        cost = f"cost {self.cost:.6g}" + (
            f", {self.expected_cost:.6g} with failure" if priced else ""
        )
        lines = [
            f"Design {design}, {cost}, {self.n_steps} steps, {self.n_calls:,} calls, {self.status}"
        ]
        # Of many, those nearest to their targets are shown.
        excess = [float(r.beta) - t for r, t in zip(self.estimates, self.target_betas, strict=True)]
        for k in sorted(np.argsort(excess)[:_MOST_SHOWN]):
            name, target = self.names[k] if self.names else "problem ", self.target_betas[k]
            aim = f"target beta {target:.3f}" if np.isfinite(target) else "no target"
            label = aim if name.startswith("problem ") else f"{name}, {aim}"
            lines.append(f"  {label}: {self.estimates[k]}".replace("\n", "\n    "))
        if len(excess) > _MOST_SHOWN:
            lines.append(f"  and {len(excess) - _MOST_SHOWN} more, further above their targets")
        return "\n".join([*lines, self.cause] if self.cause else lines)
