"""Subset simulation on a surrogate, with every level kept as a stratum of one sample."""

import numpy as np

from jaxrel.estimators import SubsetSimulation
from jaxrel.learning.gp.predictor import AbstractPredictor
from jaxrel.learning.sampling.sample import LEAST_PF, Sample, Sampler

_ACCEPTANCE = 0.44


class Subset(Sampler):
    """A fresh run for each surrogate, and independent repeats to cut the error."""

    def __init__(self, method: SubsetSimulation, dim: int, rng: np.random.Generator) -> None:
        super().__init__(None, dim, rng)
        self.length = round(1 / method.level_probability)
        self.chains = -(-method.n // self.length)

    def draw(self, predictor: AbstractPredictor, earlier: Sample | None) -> Sample:
        return strata(predictor, self.chains, self.length, self.rng)

    def _more(self, predictor: AbstractPredictor, sample: Sample, size: int) -> Sample:
        while len(sample.u) < size:
            sample = sample.joined(self.draw(predictor, None))
        return sample


def strata(
    predictor: AbstractPredictor, chains: int, length: int, rng: np.random.Generator
) -> Sample:
    """Each level's points that do not seed the next, and all of the last level's."""
    n, mass, size = chains * length, 1.0, 0.6
    u = rng.standard_normal((n, predictor.dim))
    level, kept = [u, *predictor.bounded(u), np.arange(n)], []
    while True:
        values = level[3]
        order = np.argsort(values)
        limit = values[order[chains]]
        # On a plateau, chains have nowhere to go.
        if limit <= 0 or mass < LEAST_PF or limit == values[order[0]]:
            kept.append([np.full(n, mass / n), *level])
            break
        kept.append([np.full(n - chains, mass / n), *(a[order[chains:]] for a in level)])
        mass, states = mass / length, [[a[order[:chains]] for a in level]]
        for step in range(1, length):
            now = states[-1]
            moved = np.sqrt(1 - size**2) * now[0] + size * rng.standard_normal(now[0].shape)
            mean, std, lower = predictor.bounded(moved)
            inside = lower < limit
            pairs = zip((moved, mean, std, lower, now[4]), now, strict=True)
            states.append([np.where(inside, new.T, old.T).T for new, old in pairs])
            size = min(size * np.exp(1.5 * (inside.mean() - _ACCEPTANCE) / np.sqrt(step)), 1.0)
        level = [np.concatenate(a) for a in zip(*states, strict=True)]
    weights, u, mean, std, _, families = (np.concatenate(a) for a in zip(*kept, strict=True))
    return Sample(u, weights, mean, std, families)
