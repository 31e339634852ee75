"""Learning with Gaussian processes, for deterministic and noisy simulators."""
