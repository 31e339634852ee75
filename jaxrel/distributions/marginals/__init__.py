"""The distributions of single variables."""
