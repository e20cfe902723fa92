"""Microscopes' formats."""
