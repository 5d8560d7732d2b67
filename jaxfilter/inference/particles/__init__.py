"""The steps of the filters that carry random points: particles, or an ensemble's members."""
