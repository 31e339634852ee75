"""Generalised lambda models."""
