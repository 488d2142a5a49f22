"""Pareto fronts of sparse multi-objective problems, in JAX."""
