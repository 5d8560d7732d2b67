"""Moment rules, which take expectations under a Gaussian, and small linear algebra."""
