"""Gaussian process regression."""

from jaxrel.surrogates.gp.settings import GP

__all__ = ["GP"]
