"""Marginal distributions, copulas and the joint distribution of a model's inputs."""

from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.inputs import Inputs
from jaxrel.distributions.normal import LogNormal, Normal
from jaxrel.distributions.uniform import Uniform

__all__ = ["AbstractDistribution", "Inputs", "LogNormal", "Normal", "Uniform"]
