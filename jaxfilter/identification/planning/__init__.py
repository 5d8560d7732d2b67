"""Planning an experiment before it is run."""
