"""Failure probabilities, their uncertainty and their derivatives, in JAX."""
