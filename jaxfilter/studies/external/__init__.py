"""Filters outside JAX: a Python function, or another program that exchanges files with a study."""
