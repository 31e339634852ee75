"""A fragility curve."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel import _html
from jaxrel._result import recorded
from jaxrel.analysis.fragilities.hazard import on_grid
from jaxrel.analysis.fragilities.total import Total, grid_of, integral
from jaxrel.estimators import summary
from jaxrel.estimators.interval import bounds
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.estimators.result import Estimate


@final
class Fragility(Estimate[Any]):
    """An `Estimate` with an entry for each level: P[failure | intensity = level].

    Attributes:
        levels: The levels of the intensity, which rise.
        intensity: The name of that input, or None for a function from a level to a problem.
    """

    levels: Float[Array, "*batch levels"] = eqx.field(kw_only=True)
    intensity: str | None = eqx.field(kw_only=True, static=True, default=None)

    @recorded
    def integrate(self, hazard: Any) -> Total:
        """The total Pf, or the yearly rate of failure, under a hazard (Cornell et al., 2002).

        Beta is interpolated linearly in the log of the level, which is exact for a lognormal curve.
        The interval covers the errors of the levels, that of interpolation, and what may lie beyond
        the ends. If either of the last two is over a tenth of the total, the result is not `ok`.

        Args:
            hazard: The distribution of the intensity, which may be SciPy's; or a pair (levels,
                yearly rates of exceedance); or a function from an array of levels to those rates.

        Returns:
            An `Estimate`. For rates it also has `rate` and `rate_interval()`, and its `pf` is the
            probability of failing within a year.

        Example:
            >>> R = rel.LogNormal(mean=1.0, cov=0.3)
            >>> problem_of = lambda a: rel.Problem(lambda x: x["R"] - a, rel.Inputs({"R": R}))
            >>> curve = rel.fragility(problem_of, [0.2, 0.5, 1.0, 2.0], method=rel.FORM())
            >>> print(f"{curve.integrate(lambda a: 1e-4 * a**-2).rate:.1e}")
            1.3e-04
        """
        if self.pf.ndim != 1:
            raise ValueError(
                f"integrate takes one curve, not those of shape {self.pf.shape}. Call it inside "
                "the function that vmap maps."
            )
        grid = grid_of(self.levels, self.pf)
        sampled = bounds(self.error, self.pf, self.sampling_cov, 0.025)
        whole = sampled if self.fit_cov is None else self.interval()
        # Without what is particular to a method, one compiled program serves all.
        bare = dataclasses.replace(self, details=None, parts=None, intensity=None)
        total = integral(bare, grid, on_grid(hazard, grid.edges, self.levels), sampled, whole)
        warn_if_short(total)
        return total

    def _table(self) -> tuple[list[list[str]], list[str]] | None:
        if not summary._is_known(self) or jnp.ndim(self.pf) != 1:
            return None
        header = [self.intensity or "level", "Pf", "95% interval", "CoV", "beta", "calls", "status"]
        rows = [
            [f"{level:.4g}", *row.cells(self.approximate)]
            for level, row in zip(np.asarray(self.levels), summary.every_row(self), strict=True)
        ]
        return [header, *rows], summary._notes(self)

    def __repr__(self) -> str:
        if (printed := self._table()) is None:
            return f"Fragility(shape {jnp.shape(self.pf)})"
        rows, notes = printed
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(["  ".join(map(str.rjust, row, widths)) for row in rows] + notes)

    def _repr_html_(self) -> str | None:
        if (printed := self._table()) is None:
            return None
        (header, *rows), notes = printed
        return _html.table(header, rows, notes)
