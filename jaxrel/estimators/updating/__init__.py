"""Bayesian updating: the inputs after measurements and survived loads, and Pf under them."""
