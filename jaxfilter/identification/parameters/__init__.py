"""The free parameters: their limits, their priors, and the vector that they make up."""
