"""Which coordinates the evidence informs, and which of those it makes depend on each other.

It is found from values, so it holds for a copula and for a conditional input alike.
"""

import itertools

import jax
import numpy as np
import scipy

from jaxrel._checks import as_float
from jaxrel.distributions import Constant, Inputs, RandomField
from jaxrel.estimators.drivers import PythonDriver
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.updating.evidence import Evidence

Blocks = tuple[tuple[int, ...], ...]

# The pairs of points between which coordinates are swapped. The second of half of them is from
# far out in the prior, since evidence may be flat wherever the posterior lies.
_PAIRS, _WIDTH = 1024, 3.0
# With more informed parts than this, their pairs are not tried, and they make one block.
_MOST_PARTS = 12


class _Tolerant(PythonDriver):
    """Swapped points are no samples of the inputs, so a NaN at one is no error."""

    def refuse(self, *_: object) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        pass


def one_block(prior: Inputs) -> Blocks:
    """For evidence that cannot be looked at."""
    return (tuple(int(i) for part in _parts(prior) for i in part),)


def blocks_of(evidence: Evidence, prior: Inputs, samples: Sample) -> Blocks:
    """From samples of the posterior. The evidence must be cheap: no black box."""
    parts, n = _parts(prior), _PAIRS
    used = np.asarray(samples.log_weights) > -np.inf
    first, second = np.resize(np.asarray(samples.u)[used], (2, n, prior.dim))
    second[::2] = _WIDTH * np.random.default_rng(0).standard_normal((n // 2, prior.dim))
    target = evidence.target(_Tolerant(evidence.terms[0], jax.random.key(0), False), False)

    def swapped(*rows: np.ndarray) -> np.ndarray:
        """The log-likelihood and each margin, with these coordinates from the second points."""
        moved = np.isin(np.arange(prior.dim), np.concatenate([[-1], *rows]))
        u = as_float(np.where(moved, second, first))
        found = target(u, None, np.ones(n, bool))
        return np.column_stack([found.log_likelihood, found.values]).astype(float)

    with np.errstate(invalid="ignore"):
        base, alone = swapped(), [swapped(part) for part in parts]
        size = np.abs(np.nan_to_num([base, *alone], neginf=0, posinf=0)).max(axis=0)
        rounding = 100 * np.finfo(as_float(0.0).dtype).eps * size
        read = np.array([(~(np.abs(values - base) <= rounding)).any(axis=0) for values in alone])
        informed = np.flatnonzero(read.any(axis=1))
        # A margin joins all that it reads, and a log-likelihood those in which it is no sum.
        linked = read[informed, 1:] @ read[informed, 1:].T | (len(informed) > _MOST_PARTS)
        for (i, a), (j, b) in itertools.combinations(enumerate(informed), 2):
            if read[a, 0] and read[b, 0] and not linked[i, j]:
                both = swapped(parts[a], parts[b])[:, 0]
                summed = (alone[a] + alone[b] - base)[:, 0]
                agree = (both == summed) | (np.abs(both - summed) <= 10 * rounding[:, 0])
                linked[i, j] = not np.all(agree | (np.isnan(both) & np.isnan(summed)))
    labels = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    members = (informed[labels == label] for label in np.unique(labels))
    return tuple(tuple(int(i) for k in block for i in parts[k]) for block in members)


def _parts(prior: Inputs) -> list[np.ndarray]:
    """A field's coordinates go together, and any other by itself."""
    parts = []
    for name, places in prior._coordinates.items():
        if not isinstance(prior[name], Constant):
            parts += [places] if isinstance(prior[name], RandomField) else list(places[:, None])
    return parts
