"""A model's functions as graphs of scalar operations.

The graph shows the zeros of a Jacobian and the degree of a polynomial, and evaluates with runs
on the last axis, whatever layout the user's code implied. It knows `spec` and `backend`, and
nothing of solvers or of filtering.
"""
