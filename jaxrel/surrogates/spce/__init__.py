"""Stochastic polynomial chaos expansions."""
