"""The steps of every Gaussian filter, each under its equations: `predict`, `update` and `smooth`.

The notation follows Särkkä, *Bayesian Filtering and Smoothing* (2013).
"""
