"""A smooth location and log scale, by Fisher scoring under an estimated density of the residual."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxrel.surrogates.ensemble.features import *
from jaxrel.surrogates.ensemble.smoothing import Prior, Ridge, smooth, P

Vector = Float[np.ndarray, " n"]
_AXES = 10
_FLOOR, _WIDE_FLOOR = P("FLOOR", 0.05), P("WFLOOR", 0.5)


class Smooth:
    """One function of the inputs, with the state of its search."""

    def __init__(self, t, axes, sums, intervals, bumps, paired):
        dim = len(t)
        self.t, self.intervals = t, intervals
        directions = np.vstack([np.eye(dim)[axes], np.zeros((sums, dim))])
        self.features = Features(directions, knots_of(directions @ t, intervals), np.zeros((sums, intervals + 1)), np.zeros((dim, dim)), np.zeros((bumps, dim)), len(axes) * paired)
        self.part, group = self.features.groups()
        self.start = np.array([100, 0.1, 1e-3, 1e-3, 1e-3, 1e-3, P("TURN", 0.05)])[self.part]
        free = ~np.isin(self.part, (CONSTANT, TURNS))
        if not paired:
            self.start[self.part == SQUARES] = 0
            free &= self.part != SQUARES
        self.prior = Prior(group, self.start, np.ones(len(group)), free)
        self.design = self.features(t, np)

    def step(self, target, weights, steps=6):
        root = np.sqrt(weights)
        scaled = self.design * root
        self.gram, self.moments, self.weights = scaled @ scaled.T, scaled @ (root * target), weights
        self.ridge = smooth(self.gram, self.moments, self.prior, steps, _FLOOR)
        self.prior = self.ridge.prior
        self.values = self.ridge.coefficients @ self.design
        return self.values

    def leverage(self):
        return self.weights * np.sum((self.ridge.root.T @ self.design) ** 2, axis=0)

    def gradients(self):
        t, c = self.t[:, :400], self.ridge.coefficients
        return np.array([c @ self.features(t + 0.1 * e[:, None], np) for e in np.eye(len(t))]) * 10 - 10 * c @ self.design[:, :400]

    def aim(self, first):
        f, t, c = self.features, self.t, self.ridge.coefficients
        sums = len(f.slopes)
        if not sums:
            return
        directions, slopes, metric, centres = f.directions.copy(), f.slopes, f.metric, f.centres
        if first is not None:
            g = self.gradients()
        if first:
            axes = np.linalg.eigh(np.cov(g))[1].T[::-1]
            directions[-sums:] = np.vstack([g.mean(axis=1), axes])[:sums]
            self.prior = self.prior._replace(shared=self.start, own=np.ones(len(c)))
        else:
            directions[-sums:] += c[self.part == TURNS].reshape(sums, -1)
            slopes = np.hstack([c[self.part == SQUARES][-sums:, None], c[self.part == SPLINES].reshape(len(directions), -1)[-sums:]])
        directions[-sums:] /= (directions[-sums:] @ t).std(axis=1)[:, None] + 1e-12
        if first is not None and len(centres):
            values, axes = np.linalg.eigh(g @ g.T)
            metric = (axes * np.maximum(values / values[-1], 0) ** P("POW", 0.25)).T
            v = (metric @ t).T
            gaps, rows = np.sum(v * v, axis=1) * 0 + np.inf, [0]
            rng = np.random.default_rng(0)
            for _ in centres[1:]:
                gaps = np.minimum(gaps, np.sum((v - v[rows[-1]]) ** 2, axis=1))
                rows.append(rng.choice(len(v), p=(gaps + 1e-12) / (gaps + 1e-12).sum()))
            width = P("WIDTH", 2.0) * np.sqrt(gaps.mean()) + 0.2
            metric, centres = metric / width, v[rows] / width
        self.features = Features(directions, knots_of(directions @ t, self.intervals), slopes, metric, centres, f.paired)
        self.design = self.features(t, np)

    def draws(self, normals):
        wide = smooth(self.gram, self.moments, self.prior, 8, _WIDE_FLOOR)
        return (wide.coefficients - self.ridge.coefficients)[:, None] + wide.root @ normals


def density(e, state):
    """Three normals by EM"""
    w, m, v = state
    for _ in range(15):
        d = e - m
        logs = np.log(w) - 0.5 * np.log(v) - 0.5 * d * d / v
        top = logs.max(axis=0)
        r = np.exp(logs - top)
        total = r.sum(axis=0)
        r /= total
        psi = np.sum(r * d / v, axis=0)
        count = r.sum(axis=1, keepdims=True)
        w, m = (count + 1) / (len(e) + 3), (r @ e)[:, None] / (count + 1)
        v = (np.sum(r * (e - m) ** 2, axis=1, keepdims=True) + P("VP", 10) * np.array([[.5], [.5], [1]])) / (count + P("VP", 10))
    return psi, np.log(total) + top, (w, m, v)


def fit(t, y):
    dim, n = t.shape
    axes = np.arange(dim)
    mean = Smooth(t, axes, min(dim, 3) * (dim > 1), int(P("K", 24)), int(P("B", 80)) * (dim > 1), True)
    mu = mean.step(y, np.full(n, 4.0), 2)
    log_s = np.full(n, np.log(np.std(y - mu)))
    mu = mean.step(y, np.exp(-2 * log_s))
    state = (np.array([[.45], [.45], [.1]]), np.array([[-.5], [.5], [0.]]), np.array([[.5], [.5], [3.]]))
    scale, info, info_s = None, 1.0, 2.0
    rounds = int(P("R", 7))
    for k in range(rounds):
        h = np.minimum(mean.leverage(), 0.8)
        e = (y - mu) * np.exp(-log_s)
        def scores(e):
            if k < 2:
                psi = 7 * e / (5 + e * e)
                return psi, None, state
            return density(e, state)
        if scale is None:
            scale = Smooth(np.vstack([t, mu]), np.arange(dim + 1), int(dim > 1), int(P("KS", 12)), 0, False)
        else:
            scale.t = np.vstack([t, mu])
            scale.aim(True if k == 2 else None) if k >= 2 else None
            scale.design = scale.features(scale.t, np)
        z = e / np.sqrt(1 - h) if P("LOO", 0) == 0 else e / (1 - h)
        psi, logs, state = scores(z)
        # With the location at this residual, its errors are unrelated to those of the scale.
        centre = np.sum(psi * (psi * z - 1)) / np.sum(psi * psi) if k >= 2 else 0.0
        centre *= P("C", 1)
        mu, z, e = mu + centre * np.exp(log_s), z - centre, e - centre
        state = (state[0], state[1] - centre, state[2])
        chi = psi * z - 1
        info_s = np.mean(chi**2)
        log_s = scale.step(log_s + np.clip(chi / info_s, -5, 5), np.full(n, info_s))
        if k == rounds - 1:
            break
        mean.aim({0: True, 3: False}.get(k))
        e = (y - mu) * np.exp(-log_s)
        psi, logs, state = scores(e / np.sqrt(1 - h))
        info = np.mean(psi**2)
        mu = mean.step(mu + np.exp(log_s) * np.sqrt(1 - h) * psi / info, info * np.exp(-2 * log_s))
        fitted = mu
    return mean, scale
