"""What the options ask for, worked out and checked before JAX is loaded."""
