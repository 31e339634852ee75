"""The probability of having failed by each step of a service life."""
