"""What every distribution offers."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrel._checks import as_float, common_shape, count, positive, real, require, show
from jaxrel._signatures import needs_key
from jaxrel.distributions.special import ndtri_exp, normal_score

Values: TypeAlias = ArrayLike | Sequence[Any]


class AbstractDistribution(eqx.Module):
    """A real random variable, or an array of independent ones.

    A parameter may be an array, which gives one variable for each element. Methods work element by
    element, and broadcast their argument against `shape`. They return JAX arrays, which `float` and
    `np.asarray` convert.

    A subclass implements `shape`, `mean`, `std`, `log_prob`, `log_cdf`, `log_sf` and `from_normal`;
    the rest follows.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The array shape of one draw, which is `()` for a single variable."""

    @property
    @abc.abstractmethod
    def mean(self) -> Float[Array, "*shape"]:
        """The expected value."""

    @property
    @abc.abstractmethod
    def std(self) -> Float[Array, "*shape"]:
        """The standard deviation."""

    @abc.abstractmethod
    def log_prob(self, x: Values) -> Float[Array, "..."]:
        """The log of the density at `x`, which is -inf outside the support. SciPy's `logpdf`."""

    @abc.abstractmethod
    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        """The log of the cumulative distribution function, log P[X <= x]."""

    @abc.abstractmethod
    def log_sf(self, x: Values) -> Float[Array, "..."]:
        """The log of the survival function, log P[X > x]."""

    @abc.abstractmethod
    def from_normal(self, u: Values) -> Float[Array, "..."]:
        """The value with the same probability below it as the standard normal `u`."""

    def pdf(self, x: Values) -> Float[Array, "..."]:
        """The density at `x`; or at a value that has a probability of its own, that probability."""
        return jnp.exp(self.log_prob(x))

    def cdf(self, x: Values) -> Float[Array, "..."]:
        """The cumulative distribution function, P[X <= x]."""
        return jnp.exp(self.log_cdf(x))

    def sf(self, x: Values) -> Float[Array, "..."]:
        """The survival function P[X > x], accurate where `1 - cdf(x)` would round to zero."""
        return jnp.exp(self.log_sf(x))

    def quantile(self, p: Values) -> Float[Array, "..."]:
        """The value with probability `p` below it. In a far upper tail, use `isf`."""
        return self.from_normal(_score_of(p))

    def ppf(self, p: Values) -> Float[Array, "..."]:
        """The value with probability `p` below it. This is SciPy's name for `quantile`."""
        return self.quantile(p)

    def isf(self, p: Values) -> Float[Array, "..."]:
        """The value with probability `p` above it: the inverse of the survival function."""
        return self.from_normal(-_score_of(p))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        """The standard normal value with the same probability below it as `x`.

        This is the inverse of `from_normal`, and is infinite outside the support.
        """
        x = as_float(x)
        return normal_score(self.log_cdf(x), self.log_sf(x))

    @needs_key
    def sample(self, shape: int | Sequence[int] = (), *, key: PRNGKeyArray) -> Float[Array, "..."]:
        """Independent random draws.

        Args:
            shape: The number of draws, or the shape of an array of them. The default is one draw.
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.

        Returns:
            An array of shape `shape + self.shape`.
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(count("shape", size, minimum=0) for size in sizes)
        return self.from_normal(jax.random.normal(key, sizes + self.shape))

    @property
    def _discrete(self) -> bool:
        """Whether it varies, and some of its values have a probability of their own."""
        return False

    @property
    def _shared(self) -> int:
        """The number of its uncertain parameters, which the points of a field have in common."""
        return 0 if (inner := self._sharing) is None else inner._shared

    @property
    def _sharing(self) -> "AbstractDistribution | None":
        """The first distribution in it that has such parameters, as in a truncated one."""

        def is_inner(node: object) -> bool:
            return node is not self and isinstance(node, AbstractDistribution)

        inner = filter(is_inner, jax.tree.leaves(self, is_leaf=is_inner))
        return next((part for part in inner if part._shared), None)

    def _from_normal_given(self, shared: Float[Array, "*batch k"], u: Array) -> Array:
        """`from_normal` along the last axis of `u`, for the parameters with these normal scores."""
        if (inner := self._sharing) is not None:
            u = inner.to_normal(inner._from_normal_given(shared, u)).clip(-12.0, 12.0)
        return self.from_normal(u)

    def _log_mass(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """log P[X = x]."""
        return jnp.full(jnp.broadcast_shapes(x.shape, self.shape), -jnp.inf, x.dtype)

    def __repr__(self) -> str:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        shown = (
            f"{name.lstrip('_')}={show(value) if eqx.is_array(value) else repr(value)}"
            for name, value in fields.items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class AbstractMomentDistribution(AbstractDistribution):
    """A family whose two parameters are its mean and its standard deviation.

    Each has its own `__init__`, since a type checker would otherwise make one from these fields.
    """

    _mean: Float[Array, "..."]
    _std: Float[Array, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self._mean.shape, self._std.shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return jnp.broadcast_to(self._mean, self.shape)

    @property
    def std(self) -> Float[Array, "*shape"]:
        return jnp.broadcast_to(self._std, self.shape)


def std_of(mean: Array, std: Values | None, cov: Values | None) -> Float[Array, "..."]:
    """The standard deviation, from itself or from the coefficient of variation."""
    if cov is None:
        std = positive("std", std)
        common_shape(mean=mean, std=std)
        return std
    cov = positive("cov", cov)
    common_shape(mean=mean, cov=cov)
    message = "cov is the standard deviation over the mean, which is zero here. Give std."
    return cov * jnp.abs(require(mean != 0, mean, message))


def _score_of(p: Values) -> Float[Array, "..."]:
    q = real("p", p)
    q = require((q >= 0) & (q <= 1), q, f"p must lie in [0, 1], got {show(q)}.")
    return ndtri_exp(jnp.where(q == 0, -jnp.inf, jnp.log(jnp.where(q == 0, 1.0, q))))
