"""Grow and prune the bases of a likelihood fit.

Score tests propose terms and Wald tests propose removals, both without a new fit. A proposal
stands only if the refitted, penalised likelihood improves.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.surrogates.polynomials.likelihood import (
    Coefficients,
    Likelihood,
    Optimum,
    Term,
    information,
)

_SHORTLIST = 80
_BLOCK = 256


class Rules(NamedTuple):
    """What the search may add, and at what price in twice the log-likelihood.

    Attributes:
        max_degrees: The highest total degree of each predictor; negative to leave it out.
        prices: For each predictor, the price of a term whose parents are all in the basis.
        chained: Whether predictor k + 1 is the next power of a latent variable after k.
        implied: Terms that count as present, since others in the basis add up to them.
    """

    max_degrees: Sequence[int]
    prices: Sequence[float]
    chained: bool
    implied: frozenset[Term]


def _shifted(term: Term, axis: int, by: int) -> Term:
    index = term.powers
    return Term(term.predictor, (*index[:axis], index[axis] + by, *index[axis + 1 :]))


def _parents(term: Term, rules: Rules) -> Iterator[Term]:
    yield from (_shifted(term, axis, -1) for axis, power in enumerate(term.powers) if power)
    if rules.chained and term.predictor > 1:
        yield Term(term.predictor - 1, term.powers)


def _price(term: Term, active: Collection[Term], rules: Rules, n: int) -> float:
    """Smooth functions have their terms next to each other; a stray one needs more evidence."""
    price = rules.prices[term.predictor]
    if all(parent in active or parent in rules.implied for parent in _parents(term, rules)):
        # The more terms of its kind there are, the likelier one looks useful by chance.
        columns = term.powers[: len(term.powers) - len(rules.implied)]
        return price + np.log(math.comb(len(columns), np.count_nonzero(columns)))
    return max(price, np.log(n)) + 2 * np.log(1 + len(term.powers))


def criterion(likelihood: Likelihood, fit: Optimum, rules: Rules) -> float:
    """Twice the negative log-likelihood plus the price of every term. Lower is better."""
    n = len(likelihood.y)
    return 2 * fit.loss + sum(_price(term, fit.coefficients, rules, n) for term in fit.coefficients)


def _candidates(active: Collection[Term], rules: Rules, highest: np.ndarray) -> list[Term]:
    found, active = set(), rules.implied.union(active)
    for term in active:
        # Two steps at a time as well, since a symmetric function lacks every other degree.
        for by in (1, 2):
            found.add(Term(term.predictor + by, term.powers))
            found.update(
                _shifted(term, axis, by)
                for axis, power in enumerate(term.powers)
                if power + by <= highest[axis]
            )
        found.update(_parents(term, rules))
    return sorted(
        term
        for term in found.difference(active)
        if term.predictor < len(rules.max_degrees)
        and sum(term.powers) <= rules.max_degrees[term.predictor]
    )


def neighbours(
    active: Collection[Term], rules: Rules, highest: np.ndarray, n: int
) -> dict[Term, float]:
    """The terms that a search of `n` runs would try next, with their prices."""
    known = {term for term in active if term.predictor < len(rules.max_degrees)}
    return {term: _price(term, known, rules, n) for term in _candidates(known, rules, highest)}


def _additions(likelihood: Likelihood, fit: Optimum, rules: Rules) -> list[Term]:
    """Terms whose score statistic beats their price, best first."""
    active, n = list(fit.coefficients), len(likelihood.y)
    candidates = _candidates(active, rules, likelihood.basis.max_degrees)
    room = min(max(8, len(active) // 2), n // 5 - len(active))
    if not candidates or room <= 0:
        return []
    present = likelihood.term_scores(active, fit.scores)
    factor = np.linalg.cholesky(information(present, likelihood.precision(active)))
    present = np.linalg.inv(factor) @ present

    def new_part(terms: list[Term]) -> tuple[np.ndarray, np.ndarray]:
        """What the terms' scores add to those present: its sum, and its information."""
        gradients = likelihood.term_scores(terms, fit.scores)
        overlap = gradients @ present.T
        matrix = information(gradients, likelihood.precision(terms)) - overlap @ overlap.T
        return gradients.sum(axis=1), matrix

    def profit(terms: list[Term], sums: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        known = set(active)
        prices = [_price(term, known, rules, n) for term in terms]
        return sums**2 / np.maximum(np.diag(matrix), 1e-12) - prices

    blocks = (candidates[i : i + _BLOCK] for i in range(0, len(candidates), _BLOCK))
    alone = np.concatenate([profit(block, *new_part(block)) for block in blocks])
    shortlist = [candidates[i] for i in np.argsort(-alone)[:_SHORTLIST]]
    sums, matrix = new_part(shortlist)
    for _ in range(room):
        gains = profit(shortlist, sums, matrix)
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        active.append(shortlist[best])
        ratio = matrix[best] / matrix[best, best]
        sums, matrix = sums - ratio * sums[best], matrix - np.outer(ratio, matrix[best])
    return active[len(fit.coefficients) :]


def _normal_approximation(likelihood: Likelihood, fit: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their covariance."""
    terms = list(fit.coefficients)
    gradients = likelihood.term_scores(terms, fit.scores)
    covariance = np.linalg.inv(information(gradients, likelihood.precision(terms)))
    return np.array(list(fit.coefficients.values())), covariance


def _childless(terms: Collection[Term], rules: Rules) -> list[Term]:
    """The terms that may go: no other builds on them, and the density does not need them."""
    needed = {parent for term in terms for parent in _parents(term, rules)}
    return [
        term
        for term in terms
        if term not in needed and (any(term.powers) or (rules.chained and term.predictor > 1))
    ]


def _pruned(likelihood: Likelihood, fit: Optimum, rules: Rules) -> Coefficients:
    """The fit without the childless terms whose Wald statistic is below their price."""
    terms, n = list(fit.coefficients), len(likelihood.y)
    values, covariance = _normal_approximation(likelihood, fit)
    kept = {term: place for place, term in enumerate(terms)}
    while True:
        wald = values**2 / np.maximum(np.diag(covariance), 1e-300)
        margins = {t: wald[kept[t]] - _price(t, kept, rules, n) for t in _childless(kept, rules)}
        weakest = min(margins, key=lambda term: margins[term], default=None)
        if weakest is None or margins[weakest] >= 0:
            return {term: values[i] for term, i in kept.items()}
        i = kept.pop(weakest)
        ratio = covariance[i] / covariance[i, i]
        values, covariance = values - ratio * values[i], covariance - np.outer(ratio, covariance[i])


def shrunk(likelihood: Likelihood, fit: Optimum, rules: Rules) -> Coefficients:
    """The fit with its barely significant terms drawn towards zero, and the others adjusted.

    A term that just beats its price is as likely chance as not, and in full it can move a tail.
    Each childless term keeps the share 1 - (price / Wald statistic)^2 of itself.
    """
    terms, n = list(fit.coefficients), len(likelihood.y)
    values, covariance = _normal_approximation(likelihood, fit)
    precision = np.zeros(len(terms))
    for term in _childless(terms, rules):
        i = terms.index(term)
        wald = max(values[i] ** 2 / covariance[i, i], 1e-12)
        dropped = min((_price(term, fit.coefficients, rules, n) / wald) ** 2, 0.99)
        precision[i] = dropped / (1 - dropped) / covariance[i, i]
    values = np.linalg.solve(np.eye(len(terms)) + covariance * precision, values)
    return dict(zip(terms, values, strict=True))


def search(likelihood: Likelihood, fit: Optimum, rules: Rules, rounds: int = 12) -> Optimum:
    """Add and remove terms until the criterion stops improving."""

    def better(trial: Optimum) -> bool:
        return criterion(likelihood, trial, rules) < criterion(likelihood, fit, rules)

    for _ in range(rounds):
        before = fit
        additions = _additions(likelihood, fit, rules)
        while additions:
            start = fit.coefficients | dict.fromkeys(additions, 0.0)
            trial = likelihood.maximise(start, fit.scores)
            if better(trial):
                fit = trial
                break
            additions = additions[: len(additions) // 3]
        smaller = _pruned(likelihood, fit, rules)
        if len(smaller) < len(fit.coefficients):
            trial = likelihood.maximise(smaller, fit.scores)
            fit = trial if better(trial) else fit
        if fit is before:
            break
    return fit if fit.converged else likelihood.maximise(fit.coefficients, fit.scores)
