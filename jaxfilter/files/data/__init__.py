"""Data files: from bytes to cells, to numbers and times, to experiments; and back to frames."""
