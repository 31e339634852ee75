"""Orthonormal polynomials, and their sparse fits by least squares and by maximum likelihood."""
