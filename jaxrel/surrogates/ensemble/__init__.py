"""The emulator that averages over structures: a smooth location and scale, and many tails."""
