"""A model with no process noise and an exact start: an ODE, whose state is known throughout.

Every Gaussian filter then comes to the same, and solves for the mean alone.
"""
