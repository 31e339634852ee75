"""The parts that sampling methods share."""
