"""Sparse linear algebra and calculus that know no model."""
