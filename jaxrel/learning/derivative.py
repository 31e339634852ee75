"""Learning under `jax.grad`. The runs are made at constant inputs, and the model has the slope."""

import dataclasses
import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel._compile import is_outermost, is_traced
from jaxrel.distributions import Inputs
from jaxrel.estimators import Auto
from jaxrel.estimators.capabilities import require_eager
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.estimation import quietly
from jaxrel.learning.design import ExperimentalDesign, Setting
from jaxrel.learning.result import Learned
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import StandardLimitState

_Problem = TypeVar("_Problem", bound=AbstractProblem)

# Calls of a model are cheap, so sampling may add less to a derivative's error than the fit does.
_TARGET_COV = 0.02
_UNSEEN = (
    "The runs hold {} fixed, so the learned model has no derivative in it, and one of zero would "
    "be wrong. Make the parameter the mean of a random input, whose scatter the runs then follow; "
    "or differentiate an estimate by FORM() or ImportanceSampling(), which take few calls too."
)


def separated(problem: _Problem, key: PRNGKeyArray) -> tuple[_Problem, Inputs | None]:
    """The problem with constant inputs, and the inputs that carry a derivative, if they do."""
    if is_outermost():
        return problem, None
    limit_state = StandardLimitState.of(problem)
    instead = "result.model.problem(inputs=...), which needs no call of g"
    require_eager("learn", held_constant((limit_state, key)), instead)
    inputs = limit_state.space.inputs
    if is_traced((limit_state.g, limit_state.space.latent)):
        raise TypeError(_UNSEEN.format("a value that g or its latent variables read"))
    if not is_traced(inputs):
        return problem, None
    problem = eqx.tree_at(lambda p: p.inputs, problem, held_constant(inputs))
    random = ExperimentalDesign(Setting.of(problem), np.random.default_rng(0)).random
    sizes = [math.prod(shape) for shape in inputs._normal_shapes.values()]
    for name, varies in zip(inputs, np.split(random, np.cumsum(sizes)[:-1]), strict=True):
        # A field's runs vary along its leading modes alone, and a constant's not at all.
        if is_traced(inputs[name]) and varies.sum() < math.prod(inputs.shapes[name]):
            raise TypeError(_UNSEEN.format(f"all or part of the input {name!r}"))
    return problem, inputs


def with_derivative(result: Learned, inputs: Inputs, key: PRNGKeyArray) -> Learned:
    """The same Pf, whose logarithm has the derivative that it has on the model."""
    pf = quietly(result.model.problem(inputs=inputs), Auto(_TARGET_COV), key).pf
    fixed = jax.lax.stop_gradient(pf)
    change = (pf - fixed) / jnp.where(fixed > 0, fixed, 1.0)
    return dataclasses.replace(result, pf=result.pf * (1 + change))
