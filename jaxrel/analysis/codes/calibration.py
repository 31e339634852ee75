"""The factors with which a class of structures comes closest to a target reliability."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel import errors
from jaxrel._checks import as_float, count, real, show
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.analysis.codes.search import Search, Trial
from jaxrel.analysis.optimization.bounds import flattened
from jaxrel.estimators import FORM, AbstractMethod, Estimate
from jaxrel.estimators.estimation import as_method, quietly
from jaxrel.estimators.outcome import warn_if_extrapolated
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

    factors: Any
    betas: Float[Array, " situations"]
    target_betas: Float[Array, " situations"]
    weights: Float[Array, " situations"]
    estimates: tuple[Any, ...]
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
            case = f", case {_governing(found)} governs" if isinstance(found, dict) else ""
            lines.append(f"  beta {beta:.3f}, target {target:.3f}, weight {weight:.3g}{case}")
        return "\n".join([*lines, *self.notes])


@needs_key
def calibrate(
    problems_of: Callable[[Any], Any],
    start: Any,
    *,
    key: PRNGKeyArray | None = None,
    target_beta: Any,
    weights: Any = None,
    method: AbstractMethod | None = None,
    bounds: tuple[Any, Any] | None = None,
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

    def factors_at(point: Any) -> Any:
        return unravel(as_float(first).at[free].set(as_float(point * scale)))

    def situations_at(point: Any) -> list[Any]:
        found = problems_of(factors_at(point))
        return list(found) if isinstance(found, Sequence) else [found]

    situations = situations_at(first[free] / scale)
    targets, shares = _targets_and_shares(target_beta, weights, situations)
    runs, roots = _Runs(method), np.sqrt(shares)

    def trial(point: np.ndarray) -> Trial:
        pf_slopes, found = runs.with_slopes(situations_at, point, search_key)
        betas, stds = _betas(found)
        slopes = -np.asarray(pf_slopes, float) / scipy.stats.norm.pdf(betas)[:, None]
        if not (np.isfinite(betas).all() and np.isfinite(slopes).all()):
            raise errors.ReliabilityError(
                f"Beta or its derivative is not finite at the start, where the betas are "
                f"{show(betas)}. Start from factors that are nearer to the target."
            )
        error = float(np.linalg.norm(roots * stds))
        return Trial(point, roots * (betas - targets), roots[:, None] * slopes, error, found)

    search = Search(trial, first[free] / scale, box, count("max_steps", max_steps))
    converged, best = search.run(), search.best
    found = best.estimates
    if method._random:
        found = [runs.of(s, check_key, i) for i, s in enumerate(situations_at(best.point))]
    (betas, stds), (searched, search_stds) = _betas(found), _betas(best.estimates)
    # Four standard errors, since there may be dozens of situations.
    agree = np.abs(betas - searched) <= 4 * np.hypot(stds, search_stds)
    flat = first.copy()
    flat[free] = np.clip(best.point * scale, low[free], high[free])  # Scaling rounds.
    factors = unravel(as_float(flat))
    labels = _labels(factors)[free]
    faults = {
        "not_converged": not converged,
        "unconfirmed": not (agree.all() and all(_least(result).ok for result in found)),
        "undetermined": ", ".join(labels[np.diag(best.redundant()) > 1e-4]),
        "at_bound": ", ".join(labels[np.isclose(best.point, box, 1e-9, 1e-12).any(axis=0)]),
    }
    notes = {name: _SHORT[name].format(fault) for name, fault in faults.items() if fault}
    calibration = CodeCalibration(
        factors,
        as_float(betas),
        as_float(targets),
        as_float(shares),
        tuple(found),
        next(iter(notes), "ok"),
        tuple(notes.values()),
        len(search.trials),
        runs.calls,
    )
    calibration._announce()
    for result in found:
        warn_if_extrapolated(_least(result))
    return calibration


class _Runs:
    """Estimates situations, and counts the calls.

    They run outside `jit`, so that all share one compiled method, and a failure names its cause.
    """

    def __init__(self, method: AbstractMethod) -> None:
        self.method, self.calls = method, 0

    def of(self, situation: Any, key: PRNGKeyArray, index: int) -> Any:
        """An estimate, or a dict of them. Load cases share their random numbers."""
        if isinstance(situation, Mapping):
            return {name: self.of(case, key, index) for name, case in situation.items()}
        try:
            result = quietly(situation, self.method, jax.random.fold_in(key, index))
        except Exception as error:
            error.add_note(f"This arose in situation {index} of calibrate.")
            raise
        self.calls += int(result.n_calls)
        return result

    def with_slopes(
        self, situations_at: Callable[[Any], list[Any]], point: np.ndarray, key: PRNGKeyArray
    ) -> tuple[Float[Array, "situations factors"], list[Any]]:
        """The derivatives of each situation's Pf, and its estimates."""
        # Only the governing case is differentiated: another may be too safe to have a derivative.
        cases = {
            i: self.of(situation, key, i)
            for i, situation in enumerate(situations_at(point))
            if isinstance(situation, Mapping)
        }

        def pfs(point: Array) -> tuple[Array, list[Estimate[Any]]]:
            found = [
                self.of(situation[_governing(cases[i])] if i in cases else situation, key, i)
                for i, situation in enumerate(situations_at(point))
            ]
            return jnp.stack([result.pf for result in found]), found

        slopes, found = jax.jacrev(pfs, has_aux=True)(as_float(point))
        return slopes, [cases.get(i, result) for i, result in enumerate(found)]


def _governing(cases: dict[Any, Estimate[Any]]) -> Any:
    return max(cases, key=lambda name: float(cases[name].pf))


def _least(found: Any) -> Estimate[Any]:
    return found[_governing(found)] if isinstance(found, dict) else found


def _betas(found: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The beta of each situation, and its sampling error."""
    pf, cov = np.array([(r.pf, r.sampling_cov) for r in map(_least, found)], float).T
    betas = -scipy.special.ndtri(pf)
    with np.errstate(all="ignore"):
        return betas, cov * pf / scipy.stats.norm.pdf(betas)


def _labels(factors: Any) -> np.ndarray:
    """A name for each flattened factor, as the user would index the result."""
    return np.array(
        [
            f"factors{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, leaf in jax.tree.leaves_with_path(factors)
            for index in np.ndindex(leaf.shape)
        ]
    )


def _targets_and_shares(target: Any, weights: Any, situations: list[Any]) -> tuple[Any, Any]:
    groups = [list(s.values()) if isinstance(s, Mapping) else [s] for s in situations]
    if not (groups and all(g and all(isinstance(p, AbstractProblem) for p in g) for g in groups)):
        raise TypeError(
            "problems_of must return a design situation or a list of them, where a situation is a "
            f"problem or a dict of problems, but returned {situations!r:.80}."
        )

    def each(name: str, value: Any) -> np.ndarray:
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
