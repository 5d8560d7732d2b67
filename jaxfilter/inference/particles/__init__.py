"""Filters that carry a cloud of random points."""
