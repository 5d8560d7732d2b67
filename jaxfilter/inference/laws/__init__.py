"""Samples that are not simply normal: those of a channel with a law, and censored ones."""
