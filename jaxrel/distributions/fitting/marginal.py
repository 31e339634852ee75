"""Fit a marginal distribution by maximum likelihood, and rank families."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel import errors
from jaxrel._result import recorded
from jaxrel.distributions.fitting import likelihood
from jaxrel.distributions.fitting.families import FAMILIES
from jaxrel.distributions.fitting.result import MarginalFit, Setup
from jaxrel.distributions.table import as_table, require_aligned, require_finite

LEAST_VALUES = 3
# A right family gives an Anderson-Darling statistic above these less than once in 1,000 samples,
# with one fitted parameter and with more (Stephens, 1974).
_POOR = (3.0, 1.6)


@recorded
def fit_marginal(
    data: Any,
    family: Any = None,
    *,
    censored: Any = None,
    left_censored: Any = None,
    fixed: Mapping[str, float] | None = None,
) -> MarginalFit:
    """The distribution of some measurements, by maximum likelihood.

    Values must be independent. For the extremes of a time series, use `fit_extremes`.

    Args:
        data: The values, in any units.
        family: A class such as `Gumbel`, or a list of them to rank by Akaike's information
            criterion (AIC). By default, every continuous one that can take the values.
        censored: True where the real value is only known to be larger, as at a fatigue run-out.
        left_censored: True where it is only known to be smaller, as under a detection limit.
        fixed: The bounds of the support, which are never fitted: `loc` for `Weibull`, `Frechet` and
            `GeneralizedPareto`, by default 0, and `low` and `high` for `Beta`, by default 0 and 1.

    Returns:
        The best fit, as a `MarginalFit`. It has the `distribution`, its `parameters` and their
        `standard_errors`, the `log_likelihood`, the `ranking` of the families, and the `predictive`
        distribution. That one allows for the size of the sample, so use it in `Inputs`.

    Example:
        >>> strengths = [31.2, 28.4, 35.1, 30.3, 33.0, 26.9, 29.5, 32.2]
        >>> fit = rel.fit_marginal(strengths, rel.LogNormal)
        >>> print(f"{fit.parameters['mean']:.1f} {fit.distribution.quantile(0.05):.1f}")
        30.8 26.9
    """
    x, names = checked_values("data", data), _names(family)
    for flags in (censored, left_censored):
        require_aligned(data, flags, ("data", "censored" if flags is censored else "left_censored"))
    sides = _flags("censored", censored, x) - _flags("left_censored", left_censored, x)
    if censored is not None and np.any(np.asarray(censored, bool) & (sides == 0)):
        raise ValueError("A value cannot be both censored and left_censored.")
    if (n := np.count_nonzero(sides == 0)) < LEAST_VALUES:
        kind = "values that are not censored" if sides.any() else "values"
        raise ValueError(f"A fit needs at least {LEAST_VALUES} {kind}, and data has {n}.")
    if not np.ptp(x):
        raise ValueError(f"Every value is {x[0]:g}. For a fixed number, use Constant.")
    fixed, fits, faults = _checked_fixed(fixed, names), [], {}
    for name in names:
        try:
            fits.append(fitted(name, x, sides, fixed))
        except (ValueError, errors.ReliabilityError) as error:
            if len(names) == 1:
                raise
            faults[name] = str(error)
    if not fits:
        raise ValueError(f"No family could be fitted. {' '.join(faults.values())}")
    fits.sort(key=lambda fit: fit.aic)
    weights = np.exp([(fits[0].aic - fit.aic) / 2 for fit in fits])
    best, *rivals = (
        dataclasses.replace(fit, weight=float(weight / weights.sum()))
        for fit, weight in zip(fits, weights, strict=True)
    )
    status = "families_left_out" if best.ok and faults and family is not None else best.status
    best = dataclasses.replace(best, status=status, rivals=tuple(rivals), left_out=faults)
    best._announce()
    return best


def fitted(name: str, x: np.ndarray, sides: np.ndarray, fixed: Mapping[str, float]) -> MarginalFit:
    """One family, with no warning."""
    family = FAMILIES[name]
    fixed = {key: value for key, value in fixed.items() if key in family.bounds}
    _check_support(name, x, {**family.bounds, **fixed})
    setup = Setup.of(name, x, sides, fixed)
    n, k = int(np.sum(sides == 0)), len(family.form.start(setup.sample.t)[0])
    if n <= k:
        raise ValueError(f"{name} has {k} parameters, and so needs more than {n} values.")
    if (best := likelihood.maximum(family.form, setup.sample)) is None:
        raise errors.ReliabilityError(
            f"The fit of {name} did not converge: the likelihood of these {len(x):,} values has no "
            "maximum, as when they are few, tied or cut off sharply. Use a family with fewer "
            "parameters, or more values."
        )
    # The delta method, by central differences along the axes of the covariance.
    steps = 1e-3 * np.linalg.cholesky(best.covariance).T
    own, native = setup.parameters(best.point + np.vstack([0 * best.point, steps, -steps]))
    values, standard_errors = (
        [{key: float(of(a)) for key, a in found.items()} for found in (own, native)]
        for of in (lambda a: a[0], lambda a: np.linalg.norm(a[1 : k + 1] - a[k + 1 :]) / 2e-3)
    )
    value = best.log_likelihood + float(setup.change.log_slope(x[sides == 0]).sum())
    cdf = best.cdf if setup.change.spread > 0 else 1 - best.cdf
    statistic = _dispersion(x, sides) if name == "Poisson" else _anderson_darling(x, cdf, sides)
    return MarginalFit(
        name,
        family.kind(**values[0], **fixed),
        values[0],
        standard_errors[0],
        values[1],
        standard_errors[1],
        value,
        2 * k * n / max(n - k - 1, 0.5) - 2 * value,
        statistic,
        "ok" if statistic < _POOR[k > 1] else "poor_fit",
        x,
        sides,
        fixed,
    )


def _anderson_darling(x: np.ndarray, cdf: np.ndarray, sides: np.ndarray) -> float:
    """Tied and censored values are spread evenly over the probabilities that they could have."""
    order = np.lexsort((sides, x))
    x, cdf, sides, n = x[order], cdf[order], sides[order], len(x)
    firsts = np.flatnonzero(np.r_[True, (np.diff(x) > 0) | (np.diff(sides) != 0)])
    counts = np.diff(np.r_[firsts, n])
    place = (np.arange(n) - np.repeat(firsts, counts) + 0.5) / np.repeat(counts, counts)
    if len(firsts) > 1:
        half = np.diff(np.unique(x)).min() / 2
        spread = np.interp(x + half * (2 * place - 1), x[firsts], cdf[firsts])
        # The least and the greatest have no neighbour to tell how far their rounding reaches.
        beyond = np.where(x == x[0], place < 0.5, (x == x[-1]) & (place > 0.5))
        mirrored = 2 * cdf - np.interp(x - half * (2 * place - 1), x[firsts], cdf[firsts])
        least, most = 2 * place * cdf, 1 - 2 * (1 - place) * (1 - cdf)
        bounded = np.where(place < 0.5, np.maximum(mirrored, least), np.minimum(mirrored, most))
        cdf = np.where(sides == 0, np.where(beyond, bounded, spread), cdf)
    # Censored values that all differ still need places that differ.
    place = np.where(np.repeat(counts, counts) > 1, place, (np.arange(n) * 0.618034 + 0.5) % 1)
    cdf = np.where(sides > 0, cdf + (1 - cdf) * place, np.where(sides < 0, cdf * place, cdf))
    p = np.clip(np.sort(cdf), 1e-15, 1 - 1e-15)
    return float(-n - np.mean((2 * np.arange(n) + 1) * (np.log(p) + np.log1p(-p[::-1]))))


def _dispersion(x: np.ndarray, sides: np.ndarray) -> float:
    """For counts: by how many standard errors their variance is above their mean."""
    return float((x.var(ddof=1) / x.mean() - 1) * np.sqrt(len(x) / 2)) * (not sides.any())


def checked_values(name: str, data: Any) -> np.ndarray:
    if hasattr(data, "columns") and len(data.columns) == 1:
        data = data.iloc[:, 0]
    x = as_table({name: data})[name]
    if x.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be one column of values, but has shape {x.shape}.")
    require_finite({name: x})
    return x.ravel()


def _flags(name: str, flags: Any, x: np.ndarray) -> np.ndarray:
    found = np.zeros(len(x), bool) if flags is None else np.asarray(flags)
    if found.shape != x.shape or not (found.dtype == bool or np.isin(found, (0, 1)).all()):
        raise ValueError(f"{name} must hold True or False for each of the {len(x):,} values.")
    return found.astype(np.int8)


def _names(family: Any) -> list[str]:
    if family is None:
        return [name for name in FAMILIES if name != "Poisson"]
    listed = list(family) if isinstance(family, list | tuple) else [family]
    kinds = [one.kind for one in FAMILIES.values()]
    for one in listed or [family]:
        if not any(one is kind for kind in kinds):
            raise TypeError(
                f"family must be one of these classes, or a list of them: {', '.join(FAMILIES)}. "
                f"Got {one!r}. Bounds, such as a Uniform's, cannot be fitted: the likeliest are "
                "the extreme values, beyond which Pf would be zero."
            )
    names = list(dict.fromkeys(one.__name__ for one in listed))
    if "Poisson" in names and len(names) > 1:
        raise ValueError("The likelihood of a Poisson cannot be ranked beside that of a density.")
    return names


def _checked_fixed(fixed: Any, names: list[str]) -> dict[str, float]:
    allowed = sorted({key for name in names for key in FAMILIES[name].bounds})
    if not isinstance(fixed := fixed or {}, Mapping) or not set(fixed) <= set(allowed):
        raise ValueError(f"fixed may give only these bounds for {names}: {allowed}. Got {fixed!r}.")
    return {key: float(value) for key, value in fixed.items()}


def _check_support(name: str, x: np.ndarray, bounds: Mapping[str, float]) -> None:
    with np.errstate(all="ignore"):
        *_, low, high = FAMILIES[name].change(x, bounds)
    closed = name in ("GeneralizedPareto", "Poisson")
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    outside = ~((x >= low if closed else x > low) & (x < high)) | (
        (name == "Poisson") & (x % 1 != 0)
    )
    if outside.any():
        needed = f"{'from' if closed else 'above'} {low:g}" + f" and below {high:g}" * (
            high < np.inf
        )
        advice = f" Move the bound by fixed={{{next(iter(bounds))!r}: ...}}." if bounds else ""
        raise ValueError(
            f"{name} takes only {'whole numbers' if name == 'Poisson' else 'values'} {needed}, but "
            f"{outside.sum():,} are outside its support, first {x[outside][0]:g} at row "
            f"{outside.argmax()} (counting from 0).{advice}"
        )
