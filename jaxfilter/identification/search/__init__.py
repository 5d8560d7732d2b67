"""Finding an optimum, from values and gradients alone."""
