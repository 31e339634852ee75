"""The estimators at work on a surrogate that keeps changing."""
