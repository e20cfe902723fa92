"""Solvers, each a generator of steps."""
