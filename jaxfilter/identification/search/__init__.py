"""Finding an optimum, from values, gradients and information. It knows nothing of filters."""
