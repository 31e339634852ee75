"""How an estimate ended, as a code that passes through `jit` and `vmap`."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxrel._checks import concrete

# Saved files hold the codes, so a new name goes last.
Name = Literal[
    "ok",
    "budget_spent",
    "no_failure",
    "few_effective_samples",
    "beyond_reach",
    "nan",
    "unresolved",
    "not_converged",
    "many_regions",
    "undefined_nearby",
    "too_curved",
    "few_samples",
    "undefined_runs",
    "tied_runs",
    "miscalibrated",
    "unfinished",
    "contradicted",
    "short_record",
    "beyond_data",
    "few_levels",
    "many_directions",
    "no_slope",
    "search_cut_short",
    "negligible",
    "unsearched",
    "impossible",
    "rough_posterior",
    "coarse_levels",
    "narrow_levels",
    "rounded",
    "outage",
    "not_a_logarithm",
    "outside_data",
    "cut_off",
    "clipped",
    "unconverged_fit",
    "unknown_fit",
]
NAMES: tuple[Name, ...] = get_args(Name)

# A short estimate is not `ok`, but its interval holds. Every other status but "ok" is invalid.
SHORT: dict[Name, str] = {
    "budget_spent": "the budget does not suffice for the target CoV. Raise max_calls.",
    "no_failure": "no failure was seen, so only the upper bound is known. Draw more samples.",
    "few_effective_samples": (
        "a few samples carry nearly all of Pf, so trust the interval alone. Draw more samples."
    ),
    "beyond_reach": (
        "the sampler stops at 6.3 standard deviations, and the probability beyond is not small "
        "beside the standard error. The interval allows for it; more samples will not help."
    ),
    "unresolved": (
        "independent searches disagree on where failure lies, so Pf may be larger than this. Put "
        "the margins of a system in like units, or use MonteCarlo."
    ),
    "few_samples": (
        "the estimator may not draw the samples of the surrogate that the target needs. Let it "
        "draw more, or use Auto() for a rare event."
    ),
    "undefined_runs": (
        "some runs gave no value, and on_nan counts them otherwise than the surrogate would, so "
        "trust the interval alone. Make g return a margin there, or use estimate."
    ),
    "tied_runs": (
        "g is exactly 0 at several runs, which hides where failure begins, so trust the interval "
        "alone. Return the margin unclipped and unrounded, or -1 and 1 for a flag."
    ),
    "miscalibrated": (
        "the emulator is poorly calibrated on held-out runs, so even the interval may be wrong. "
        "Try another emulator, or check Pf by StochasticImportanceSampling."
    ),
    "unfinished": "the learner still asks for runs, so even the interval may be too narrow.",
    "contradicted": (
        "the runs pass this threshold far more or far less often than the model says, or many "
        "are tied near it, so even the interval may be wrong. Count them, and give the responses "
        "unrounded and uncapped if you can."
    ),
    "short_record": (
        "the record is too short, or has too few groups, to measure how much its rows depend on "
        "each other, so even the interval may be too narrow. Use a longer record."
    ),
    "beyond_data": (
        "Pf lies so far past the runs that its interval spans over three powers of ten, so trust "
        "the interval alone. Add runs where failure is likeliest, as learn does."
    ),
    "few_levels": (
        "an input has too few values in the runs to test the fit at others, so even the interval "
        "may be wrong. Add runs at other values."
    ),
    "outside_data": (
        "most of Pf comes from inputs outside the model's data, where its fit is a guess. Add runs "
        "there and fit again."
    ),
    "cut_off": (
        "most of Pf would be cut off by the fitted GLD's bounded tail, and rests on the "
        "exponential tail put in its place, which no run confirms. Use Ensemble(), or add runs "
        "where failure is likeliest."
    ),
    "clipped": (
        "several runs lie where failure begins and none passes that, as when a response is clipped "
        "or a flag, and a GP counts only about half of such a region. Fit the unclipped response, "
        "or move the threshold into the safe values."
    ),
    "unconverged_fit": (
        "the fit of a model did not converge, so even the interval may be wrong. Add runs, or try "
        "another surrogate."
    ),
    "unknown_fit": (
        "the interval lacks the error of a fitted model. That cannot be followed into or through a "
        "BlackBox, through learn, into a posterior that is taken by its samples, or where g reads "
        "the parameters of the model's family. Call the model in JAX, outside any black box, read "
        "its mean or its quantiles, and use estimate with Auto()."
    ),
    "many_directions": (
        "failure does not lie along a few directions or beyond a limited number of planes, so Pf "
        "may be far larger than this. Use Auto(), which needs no such directions."
    ),
    "no_slope": (
        "g jumps across zero, or fails at points from which its gradient leads to no design point, "
        "so Pf may be far larger than this. Make g continuous, or use Auto()."
    ),
    "search_cut_short": (
        "the calls ran out before the search for failure regions had ended, so Pf may be far "
        "larger than this. Raise max_calls."
    ),
    "negligible": "Pf is below least_pf, so only the upper bound is known. Lower least_pf.",
    "unsearched": (
        "the simulator could not run far enough out to search for other failure modes, so this is "
        "the Pf of those that were seen. Make g return a margin there, or check Pf by estimate."
    ),
    "rough_posterior": (
        "the posterior itself is not ok, its error is above the target CoV, or Pf rests on a few "
        "of its samples. Call update with a lower target_cov or a higher max_calls, and pass its "
        "result, not a loaded one, to estimate with Auto()."
    ),
    "rounded": (
        "the log-likelihood is so large that rounding spoils it. Turn on jax_enable_x64, or drop "
        "its constant terms."
    ),
    "coarse_levels": (
        "the levels are too far apart to tell the shape of the fragility curve where the hazard "
        "meets it, so trust the interval alone. Add levels between them."
    ),
    "narrow_levels": (
        "much of the total may come from beyond the ends of the levels or of a hazard table, or "
        "from levels at which no sample failed, so trust the interval alone. Extend them, or use "
        "Auto(), which finds a small Pf."
    ),
    "outage": (
        "the black box crashed in many runs in a row. If that was an outage and not the design, "
        "even the interval is wrong. Run it again, with retry=True if it has a journal."
    ),
    "not_a_logarithm": (
        "log_likelihood lies between 0 and 1 wherever it was tried, as a probability does. If it "
        "is one, return its logarithm, or the posterior is wrong."
    ),
}
# What a fitted model's runs say of its Pf, which no more samples would change.
OF_THE_FIT: tuple[Name, ...] = (
    "contradicted",
    "miscalibrated",
    "short_record",
    "beyond_data",
    "few_levels",
    "outside_data",
    "cut_off",
    "clipped",
    "unconverged_fit",
    "unknown_fit",
)

# The causes of an invalid estimate, but for NaN. Each is told with the point at which it arose.
INVALID: dict[str, str] = {
    "not_converged": (
        "the search for a design point did not converge, and stopped at {point}. {cause} Auto() "
        "needs no design point."
    ),
    "many_regions": (
        "every start found another design point, the nearest at {point}, so more are likely. Raise "
        "starts, or use Auto()."
    ),
    "undefined_nearby": (
        'g is undefined just beyond the design point {point}, where on_nan="safe" applies, so no '
        "smooth surface stands for the limit state. Use Auto() or ImportanceSampling()."
    ),
    "too_curved": (
        "the limit state bends towards the origin too sharply at {point} for SORM. Use Auto()."
    ),
    "impossible": (
        "the prior makes this evidence impossible, or less likely than 1e-30. The search for "
        "inputs that could give it ended at {point}. Check the units, the bounds of the inputs, "
        "and the sign of survived, which is above zero where the structure held. If "
        "log_likelihood is -inf but in a narrow band, give that band as survived. A fitted "
        "model in them may not reach so far beyond its runs."
    ),
}
# Why a search did not converge. The first that holds is told.
CAUSES = {
    "noise": "g is noisy, or is rounded too coarsely: give it more digits, or use a NoisyProblem.",
    "flat": (
        "g has no slope there, or none that is finite: it may have a plateau, read a discrete "
        "input, or round its result. For a rounded one, BlackBox(g) takes differences."
    ),
    "no root": "g comes no nearer to zero from there, and may never fail.",
    "steps": "g was still far from zero after max_steps steps. Raise that, unless g never fails.",
    "kink": "g is zero there, but has a kink or bends too sharply, as a parallel system does.",
}


class Status(eqx.Module):
    """One of `NAMES`, or an array of them. Compare it with a name: `status == "no_failure"`."""

    code: Int[Array, "*batch"]

    @staticmethod
    def first_of(*cases: tuple[Name, ArrayLike]) -> "Status":
        """The first name whose condition holds, else "ok"."""
        code = jnp.int32(0)
        for name, holds in reversed(cases):
            code = jnp.where(holds, jnp.int32(NAMES.index(name)), code)
        return Status(code)

    def unless(self, name: Name, holds: ArrayLike) -> "Status":
        """This status; but `name` where it is "ok" and the condition holds."""
        return Status(jnp.where((self.code == 0) & holds, jnp.int32(NAMES.index(name)), self.code))

    def _overruled(self, name: Name, holds: ArrayLike) -> "Status":
        """The same for a fault that is graver than falling short in any other way."""
        return Status(jnp.where(~self.invalid & holds, jnp.int32(NAMES.index(name)), self.code))

    def or_else(self, other: "Status") -> "Status":
        """This status; but the other where this is "ok"."""
        return Status(jnp.where(self.code == 0, other.code, self.code))

    @property
    def _sampled(self) -> Bool[Array, "*batch"]:
        """Whether the estimator did all that was asked, whatever the faults of a fitted model."""
        return jnp.isin(self.code, jnp.array([NAMES.index(name) for name in ("ok", *OF_THE_FIT)]))

    @property
    def _unbounded(self) -> Bool[Array, "*batch"]:
        """Whether failure regions may have been missed, so that Pf has no upper bound."""
        names = ("unresolved", "many_directions", "no_slope", "search_cut_short")
        return jnp.isin(self.code, jnp.array([NAMES.index(name) for name in names]))

    @property
    def invalid(self) -> Bool[Array, "*batch"]:
        """Whether there is no result at all."""
        return ~jnp.isin(self.code, jnp.array([NAMES.index(name) for name in ("ok", *SHORT)]))

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in NAMES:
            raise ValueError(f"No status is named {other!r}; the names are {list(NAMES)}.")
        return self.code == NAMES.index(other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    @property
    def _names(self) -> np.ndarray:
        """As an array of text, which is empty while the status is traced."""
        code = concrete(self.code)
        return np.array([], str) if code is None else np.asarray(np.asarray(NAMES)[code])

    def __str__(self) -> str:
        return "<traced>" if concrete(self.code) is None else str(self._names)

    def __repr__(self) -> str:
        return f"Status({self})"
