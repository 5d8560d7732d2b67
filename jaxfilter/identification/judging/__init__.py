"""Error bars, and the reasons to doubt a fit."""
