"""Learning with an emulator, for stochastic simulators."""
