"""The factors with which a class of structures comes closest to a target reliability."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import final

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrel import errors
from jaxrel._checks import as_float, count, real, show
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.analysis.codes.search import Search, Trial
from jaxrel.analysis.optimization.bounds import flattened
from jaxrel.analysis.optimization.situations import Result, Situation, Situations, governing
from jaxrel.distributions.base import Values
from jaxrel.estimators import FORM, AbstractMethod
from jaxrel.estimators.capabilities import as_method
from jaxrel.estimators.outcome import warn_of_the_fit
from jaxrel.problems import AbstractProblem

# The gravest comes first.
_SHORT = {
    "not_converged": (
        "The search did not converge, so better factors may exist. Raise max_steps, try another "
        "start, or check that the factors can reach the target."
    ),
    "unconfirmed": (
        "The final estimates fall short, or differ from those of the search by more than their "
        "errors allow. Use a more precise method, such as Auto(target_cov=0.01)."
    ),
    "undetermined": (
        "The situations do not determine {} separately, so these are the best factors nearest to "
        "the start. Fix a factor, or add situations that differ more."
    ),
    "at_bound": "The bounds hold back {}. Wider ones may bring the betas closer to the target.",
}


@final
@dataclasses.dataclass(frozen=True)
class CodeCalibration(AbstractResult[bool]):
    """The result of `calibrate`.

    Attributes:
        factors: The factors, in the structure of `start`.
        betas: The reliability index of each situation, which is the least among its load cases.
        target_betas: The target of each.
        weights: The weight of each, as a share of their sum.
        estimates: For each situation an estimate, or a dict of them by load case. A sampler's come
            from samples that the search did not use.
        status: "ok", "not_converged", "unconfirmed", "undetermined" or "at_bound".
        notes: A sentence on each of those faults that holds.
        n_steps: The sets of factors tried.
        n_calls: Evaluations of all limit states in the estimates that gave a result.
    """

    factors: PyTree
    betas: Float[Array, " situations"]
    target_betas: Float[Array, " situations"]
    weights: Float[Array, " situations"]
    estimates: tuple[Result | dict[str, Result], ...]
    status: str
    notes: tuple[str, ...]
    n_steps: int
    n_calls: int

    def _reasons(self) -> Reasons:
        return {self.status: " ".join(self.notes)}

    def _cautions(self, reasons: Reasons) -> list[str]:
        return list(self.notes)

    def __repr__(self) -> str:
        factors = repr(jax.tree.map(show, self.factors)).replace("'", "")
        lines = [f"Factors {factors}, {self.n_steps} steps, {self.n_calls:,} calls, {self.status}"]
        columns = map(np.asarray, (self.betas, self.target_betas, self.weights))
        for found, beta, target, weight in zip(self.estimates, *columns, strict=True):
            case = f", case {governing(found)} governs" if isinstance(found, dict) else ""
            lines.append(f"  beta {beta:.3f}, target {target:.3f}, weight {weight:.3g}{case}")
        return "\n".join([*lines, *self.notes])


@needs_key
def calibrate(
    problems_of: Callable[[PyTree], Situation | Sequence[Situation]],
    start: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    target_beta: Values,
    weights: Values | None = None,
    method: AbstractMethod | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    max_steps: int = 100,
) -> CodeCalibration:
    """The factors that minimise the sum of weight * (beta - target)^2 (Faber and Sørensen, 2003).

    Suits the calibration of a code over several design situations, some of which then lie below the
    target. With one problem and one factor, it designs a member to the target. For a design that
    meets every target, use `optimize`.

    A result that is not `ok` warns. This is a Python loop, so it cannot run under `jit`.

    Args:
        problems_of: `problems_of(factors)` returns a design situation, or a list of them. A
            situation is a problem, or a dict of load cases, whose least beta counts. JAX
            differentiates it, so write it with `jax.numpy` in place of NumPy.
        start: The first factors: a number, an array, or a dict of them. Of several best sets, the
            result is the nearest to this in relative terms.
        key: A JAX random key, such as `jax.random.key(0)`. `FORM` and `SORM` need none.
        target_beta: The target reliability index: one number, or one for each situation.
        weights: How much each situation counts. The default is equally.
        method: The default is `FORM()`. A sampler uses the same random numbers at every step, and
            fresh ones for the result.
        bounds: `(low, high)`, each one number or of the structure of `start`. A bound may be
            infinite, and equal bounds fix a factor.
        max_steps: The most sets of factors to try.

    Returns:
        A `CodeCalibration`, with `factors`, `betas`, `estimates`, `ok` and `status`.

    Example:
        >>> def member(factor, cov):
        ...     R, Q = rel.LogNormal(mean=1.0, cov=0.1), rel.Gumbel(mean=1.0, cov=cov)
        ...     z = factor * Q.ppf(0.98) / R.ppf(0.05)
        ...     return rel.Problem(lambda x: z * x["R"] - x["Q"], rel.Inputs({"R": R, "Q": Q}))
        >>> result = rel.calibrate(lambda f: [member(f, 0.2), member(f, 0.4)], 1.5, target_beta=3.8)
        >>> print(f"{result.factors:.2f}")
        1.52
    """
    method = FORM() if method is None else as_method(method)
    search_key, check_key = jax.random.split(method._key(key, "calibrate"))
    first, low, high, unravel = flattened(start, (-np.inf, np.inf) if bounds is None else bounds)
    free = np.flatnonzero(low < high)
    if not (len(free) and np.isfinite(first).all()):
        raise ValueError(f"start must be finite, with a factor that is free to move, not {start}.")
    scale = np.where(first == 0, 1.0, np.abs(first))[free]
    box = (low[free] / scale, high[free] / scale)

    def factors_at(point: Array) -> PyTree:
        return unravel(as_float(first).at[free].set(as_float(point * scale)))

    place = "situation {} of calibrate"
    situations = Situations(lambda point: problems_of(factors_at(point)), method, place)
    targets, shares = _targets_and_shares(target_beta, weights, situations.at(first[free] / scale))
    roots = np.sqrt(shares)

    def trial(point: np.ndarray) -> Trial:
        betas = situations.betas(point, search_key)
        if not (np.isfinite(betas.values).all() and np.isfinite(betas.slopes).all()):
            raise errors.ReliabilityError(
                f"Beta or its derivative is not finite at the start, where the betas are "
                f"{show(betas.values)}. Start from factors that are nearer to the target."
            )
        misses, error = roots * (betas.values - targets), np.linalg.norm(roots * betas.errors)
        return Trial(point, misses, roots[:, None] * betas.slopes, float(error), betas)

    search = Search(trial, first[free] / scale, box, count("max_steps", max_steps))
    converged, best = search.run(), search.best
    found = situations.betas(best.point, check_key, slopes=False) if method._random else best.betas
    # Four standard errors, since there may be dozens of situations.
    agree = abs(found.values - best.betas.values) <= 4 * np.hypot(found.errors, best.betas.errors)
    flat = first.copy()
    flat[free] = np.clip(best.point * scale, low[free], high[free])  # Scaling rounds.
    factors = unravel(as_float(flat))
    labels = _labels(factors)[free]
    faults = {
        "not_converged": not converged,
        "unconfirmed": not (agree.all() and all(result.ok for result in found.governing)),
        "undetermined": ", ".join(labels[np.diag(best.redundant()) > 1e-4]),
        "at_bound": ", ".join(labels[np.isclose(best.point, box, 1e-9, 1e-12).any(axis=0)]),
    }
    notes = {name: _SHORT[name].format(fault) for name, fault in faults.items() if fault}
    calibration = CodeCalibration(
        factors,
        as_float(found.values),
        as_float(targets),
        as_float(shares),
        tuple(found.cases.get(i, result) for i, result in enumerate(found.governing)),
        next(iter(notes), "ok"),
        tuple(notes.values()),
        len(search.trials),
        situations.calls,
    )
    calibration._announce()
    for result in found.governing:
        warn_of_the_fit(result)
    return calibration


def _labels(factors: PyTree) -> np.ndarray:
    """A name for each flattened factor, as the user would index the result."""
    return np.array(
        [
            f"factors{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, leaf in jax.tree.leaves_with_path(factors)
            for index in np.ndindex(leaf.shape)
        ]
    )


def _targets_and_shares(
    target: Values, weights: Values | None, situations: list[Situation]
) -> tuple[np.ndarray, np.ndarray]:
    groups = [list(s.values()) if isinstance(s, Mapping) else [s] for s in situations]
    if not (groups and all(g and all(isinstance(p, AbstractProblem) for p in g) for g in groups)):
        raise TypeError(
            "problems_of must return a design situation or a list of them, where a situation is a "
            f"problem or a dict of problems, but returned {situations!r:.80}."
        )

    def each(name: str, value: Values) -> np.ndarray:
        values = np.asarray(real(name, value), float)
        if values.shape not in ((), (len(groups),)) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} must be one finite number, or one for each of the {len(groups)} "
                f"situations, not {show(values)}. A dict of load cases is one situation."
            )
        return np.broadcast_to(values, len(groups))

    weights = each("weights", 1 if weights is None else weights)
    if (weights < 0).any() or not weights.any():
        raise ValueError(f"weights must be zero or more, and not all zero, not {show(weights)}.")
    return each("target_beta", target), weights / weights.sum()
