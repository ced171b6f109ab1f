"""Differential evolution under epsilon-constrained selection."""
