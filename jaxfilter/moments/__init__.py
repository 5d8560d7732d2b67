"""Moment rules: expectations of a model's functions under a Gaussian.

It works on the graph of those functions, and knows nothing of time or of data.
"""
