"""The three kinds of problem, which differ in what the randomness inside `g` means."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxrel.distributions import Inputs
from jaxrel.problems.characteristic import Characteristic
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.systems import System
from jaxrel.simulators import BlackBox
from jaxrel.simulators.structure import Rule, Structure

OnNan = Literal["raise", "fail", "safe"]


class AbstractProblem(eqx.Module):
    """A limit state and its random inputs. Failure is `g <= 0`."""

    g: eqx.AbstractVar[Callable[..., Any]]
    inputs: eqx.AbstractVar[Inputs | AbstractPosterior]
    latent: eqx.AbstractVar[Inputs | None]
    on_nan: eqx.AbstractVar[OnNan]


class Problem(AbstractProblem):
    """A deterministic limit state: Pf is P[g(X) <= 0].

    Choose it when the same inputs always give the same margin. Write `g` with `jax.numpy`, imported
    as `jnp`, in place of NumPy, and with `jnp.where` in place of an `if` on an input. JAX can then
    differentiate it and run it on many points at once. Wrap any other function in a `BlackBox`.

    Args:
        g: `g(x)` for one point, in JAX. It reads `x["name"]` and returns one real number.
        inputs: The distribution of `x`, or a posterior from `update`.
        on_nan: What a NaN from `g` counts as: an error (`"raise"`), `"fail"` or `"safe"`.
        system: With it, `g` returns a dict or an array of margins. The system fails if any does
            (`"series"`), if all do (`"parallel"`), or if all of one cut set do, as in
            `[["a", "b"], ["c"]]`. `problem.g` is then the margin of the whole system.

    Example:
        >>> R, S = rel.Normal(mean=5.0, std=0.8), rel.Normal(mean=2.0, std=0.6)
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], rel.Inputs({"R": R, "S": S}))
        >>> print(f"{rel.estimate(problem, rel.FORM()).pf:.2e}")
        1.35e-03
    """

    g: Callable[..., Any]
    inputs: Inputs | AbstractPosterior
    latent: Inputs | None
    on_nan: OnNan = eqx.field(static=True)

    def __init__(
        self,
        g: Callable[..., Any],
        inputs: Inputs | AbstractPosterior,
        *,
        on_nan: OnNan = "raise",
        system: Rule | None = None,
    ) -> None:
        _check_call(g, "Problem", ("x",), "For a g with randomness inside, use StochasticProblem.")
        self.g = g if system is None else System(g, Structure.of(system))
        self.inputs = _checked_inputs(inputs, "inputs")
        self.latent = None
        self.on_nan = _checked_on_nan(on_nan)


class StochasticProblem(AbstractProblem):
    """A simulator whose own randomness is real, and so counts towards Pf (Pires et al., 2025).

    Choose it when two runs at the same inputs differ as the real structure would, as under
    turbulent wind. Pf is the probability of `g <= 0` over both the inputs and that randomness. If
    the scatter is only an error of measurement or of the solver, use `NoisyProblem`.

    Args:
        g: `g(x, z)` for one point if `latent` is given. Otherwise `g(x, key)`, which draws its
            random numbers from a JAX random key, as in `jax.random.normal(key)`.
        inputs: The distribution of `x`, or a posterior from `update`.
        latent: The distribution of `z`, the random variables inside the simulator, as an `Inputs`.
            They are independent of `x`.
        on_nan: What a NaN from `g` counts as: an error (`"raise"`), `"fail"` or `"safe"`.
        system: How several margins from `g` make one, as in `Problem`.

    Example:
        >>> inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8)})
        >>> latent = rel.Inputs({"gust": rel.Normal(mean=2.0, std=0.6)})
        >>> problem = rel.StochasticProblem(lambda x, z: x["R"] - z["gust"], inputs, latent)
        >>> print(f"{rel.estimate(problem, rel.FORM()).pf:.2e}")
        1.35e-03
    """

    g: Callable[..., Any]
    inputs: Inputs | AbstractPosterior
    latent: Inputs | None
    on_nan: OnNan = eqx.field(static=True)

    def __init__(
        self,
        g: Callable[..., Any],
        inputs: Inputs | AbstractPosterior,
        latent: Inputs | None = None,
        *,
        on_nan: OnNan = "raise",
        system: Rule | None = None,
    ) -> None:
        arguments = ("x", "key" if latent is None else "z")
        _check_call(g, "StochasticProblem", arguments, "For a deterministic g(x), use Problem.")
        self.g = g if system is None else System(g, Structure.of(system))
        self.inputs = _checked_inputs(inputs, "inputs")
        self.latent = None if latent is None else _checked_inputs(latent, "latent")
        self.on_nan = _checked_on_nan(on_nan)

    def mean(self, *, n: int | None = None, key: PRNGKeyArray | None = None) -> Problem:
        """The deterministic problem whose limit state is the mean of `g` given the inputs.

        It drops the scatter, so its Pf is not this problem's.

        Args:
            n: The number of draws on which each evaluation runs `g`, always the same ones. The
                default is 1,024 Sobol points of the latent variables, or 4,096 keys.
            key: The JAX random key from which those keys come. The default is a fixed one.

        Returns:
            A `Problem` with the same inputs.
        """
        g = Characteristic(self.g, self.latent, None, n, key)
        return Problem(g, self.inputs, on_nan=self.on_nan)

    def quantile(
        self, alpha: float, *, n: int | None = None, key: PRNGKeyArray | None = None
    ) -> Problem:
        """The deterministic problem whose limit state is a quantile of `g` given the inputs.

        Like `mean`, it drops the scatter, so its Pf is not this problem's.

        Args:
            alpha: The probability below the quantile. A small one is the cautious side.
            n: The number of draws, as in `mean`. Far in a tail the default grows, up to 16,384.
            key: As in `mean`.

        Returns:
            A `Problem` with the same inputs.
        """
        g = Characteristic(self.g, self.latent, alpha, n, key)
        return Problem(g, self.inputs, on_nan=self.on_nan)


class NoisyProblem(AbstractProblem):
    """A deterministic limit state seen through noise (Pires et al., 2024).

    Choose it when the scatter between runs is an error of measurement or of the solver. Pf is that
    of the noise-free function, so counting failed runs would get it wrong. Use `learn`, or `fit` a
    `GP` to the runs.

    Args:
        g: `g(x, key)` for one point, which draws its noise from a JAX random key.
        inputs: The distribution of `x`, or a posterior from `update`.
        on_nan: What a NaN from `g` counts as: an error (`"raise"`), `"fail"` or `"safe"`.

    Example:
        >>> def g(x, key):
        ...     return x["R"] - 2.0 + 0.5 * jax.random.normal(key)
        >>> problem = rel.NoisyProblem(g, rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8)}))
        >>> x, y = rel.simulate(problem, 1, key=key, replications=10_000)
        >>> print(f"{np.std(y):.1f}")  # the noise at one point
        0.5
    """

    g: Callable[..., Any]
    inputs: Inputs | AbstractPosterior
    latent: Inputs | None
    on_nan: OnNan = eqx.field(static=True)

    def __init__(
        self, g: Callable[..., Any], inputs: Inputs | AbstractPosterior, *, on_nan: OnNan = "raise"
    ) -> None:
        _check_call(g, "NoisyProblem", ("x", "key"), "For a noise-free g(x), use Problem.")
        self.g = g
        self.inputs = _checked_inputs(inputs, "inputs")
        self.latent = None
        self.on_nan = _checked_on_nan(on_nan)


def check_problem(problem: object) -> None:
    """Refuse anything that is not one of the three kinds."""
    if not isinstance(problem, AbstractProblem):
        raise TypeError(
            "problem must be a Problem, StochasticProblem or NoisyProblem, not "
            f"{type(problem).__name__}. A fitted model gives one with model.problem(), and a "
            "catalog entry holds one in entry.problem."
        )


def _check_call(g: object, kind: str, arguments: tuple[str, ...], remedy: str) -> None:
    call = f"g({', '.join(arguments)})"
    if not callable(g):
        raise TypeError(f"g must be a function {call}, not {type(g).__name__}.")
    if isinstance(g, BlackBox):
        g, arguments = g.fn, tuple("seed" if name == "key" else name for name in arguments)
        call = f"fn({', '.join(arguments)})"
    try:
        # A wrapper may take other arguments than the function that it wraps.
        signature = inspect.signature(g, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # Compiled callables have no signature; their first call reports a mismatch.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{kind} calls {call}, but this g takes ({', '.join(signature.parameters)}). "
            f'All inputs arrive in the one mapping x, as x["name"]. {remedy}'
        ) from None


def _checked_inputs(inputs: Any, name: str) -> Any:
    if not isinstance(inputs, Inputs if name == "latent" else Inputs | AbstractPosterior):
        raise TypeError(
            f"{name} must be an Inputs, not {type(inputs).__name__}. "
            'Write Inputs({"name": distribution, ...}).'
        )
    return inputs


def _checked_on_nan(on_nan: OnNan) -> OnNan:
    if on_nan not in ("raise", "fail", "safe"):
        raise ValueError(f'on_nan must be "raise", "fail" or "safe", not {on_nan!r}.')
    return on_nan
