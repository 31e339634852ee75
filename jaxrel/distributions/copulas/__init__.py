"""Dependence between inputs, as maps between independent normals and their normal scores."""
