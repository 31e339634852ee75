"""Pf over a service life, and the rate at which it grows."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float, concrete, positive
from jaxrel.estimators.result import Estimate

_SHOWN = 6


@final
class PassageDetails(eqx.Module):
    """What each step's Pf rests on.

    Attributes:
        effective_failures: (sum w)^2 / sum w^2 over the samples that have failed by then.
        step_errors: The standard error of the probability of failing first at that step.
    """

    effective_failures: Float[Array, "*batch steps"]
    step_errors: Float[Array, "*batch steps"]


class Rate(NamedTuple):
    """The probability of failing in each period, given survival until it begins.

    Attributes:
        times: The end of each period.
        rate: That probability, for each period.
        cov: The coefficient of variation: the standard error of `rate` as a share of it. It is
            infinite where a step is not `ok`.
    """

    times: Float[np.ndarray, " periods"]
    rate: Float[Array, "*batch periods"]
    cov: Float[Array, "*batch periods"]


@final
class FirstPassage(Estimate[PassageDetails]):
    """What `first_passage` returns: an `Estimate` with an entry for each time step.

    `pf` is the probability of having failed by each step. `n_calls` is one number, for all of them.
    """

    _times: tuple[float, ...] = eqx.field(static=True, default=())

    @property
    def times(self) -> Float[np.ndarray, " steps"]:
        """The time of each step."""
        return np.array(self._times)

    def at_step(self, step: int) -> Estimate[PassageDetails]:
        """The estimate for one step.

        Args:
            step: The index of the step, where -1 is the last.

        Returns:
            An `Estimate` of the probability of having failed by then.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Estimate)}
        shared, step = (
            {k: fields.pop(k) for k in ("calls", "approximate")},
            range(len(self._times))[step],
        )
        return Estimate(**jax.tree.map(lambda a: a[..., step], fields), **shared)

    def rate(self, period: float = 1.0) -> Rate:
        """The probability of failing in each period, given survival until then.

        The periods begin at the first step, whose own failures belong to none. A period holds a
        small part of the samples, so its coefficient of variation is several times that of `pf`.

        Args:
            period: The length of a period. With times in years, the default gives the yearly rate.

        Returns:
            A `Rate`, with the `times` at which the periods end, the `rate` and its `cov`.
        """
        times, length = self.times, float(np.asarray(positive("period", period)))
        count = int((times[-1] - times[0]) / length + 1e-6)
        if not count:
            raise ValueError(
                f"period must be at most the {times[-1] - times[0]:g} that the times span, got "
                f"{length:g}."
            )
        edges = times[0] + length * np.arange(count + 1)
        # The share of the time before each step that has passed at each edge.
        passed = np.clip((edges[:, None] - times[:-1]) / np.diff(times), 0, 1).round(9)
        before, within = as_float(passed[:-1].T), as_float(np.diff(passed, axis=0).T)
        rises, errors = jnp.diff(self.pf)[..., None], self.details.step_errors[..., 1:, None]
        failed = jnp.sum(rises * within, axis=-2)
        survived = 1 - self.pf[..., :1] - jnp.sum(rises * before, axis=-2)
        relative = jnp.where(within > 0, errors * within / failed[..., None, :], 0.0)
        cov = jnp.where(failed > 0, jnp.linalg.norm(relative, axis=-2), jnp.inf)
        # The error of the share that survives counts once few do.
        cov = jnp.hypot(cov, (1 - survived) / survived * self.cov[..., (passed[:-1] > 0).sum(1)])
        if self.fit_cov is not None:
            cov = jnp.hypot(cov, self.fit_cov[..., (passed[1:] > 0).sum(1)])
        return Rate(edges[1:], jnp.where(survived > failed, failed / survived, 1.0), cov)

    def __repr__(self) -> str:
        if concrete(self.pf) is None or self.pf.ndim > 1:
            return f"FirstPassage(shape {self.pf.shape})"
        steps, known = len(self._times), jax.tree.map(np.asarray, self)
        lines = [f"First passage over {steps:,} steps, of which {np.sum(self.ok):,} are ok:"]
        for step in np.unique(np.linspace(0, steps - 1, _SHOWN).round().astype(int)):
            line = (
                repr(known.at_step(step)).splitlines()[0].replace(" (coefficient of variation)", "")
            )
            line = line.replace(f" {self.n_calls:,} calls,", "")
            lines.append(f"  by {self._times[step]:g}: {line}")
        notes = repr(known.at_step(-1)).splitlines()[1:]
        return "\n".join([*lines, f"{self.n_calls:,} calls in all.", *notes])

    def _repr_html_(self) -> None:
        """The text, which names the times, serves a notebook too."""
