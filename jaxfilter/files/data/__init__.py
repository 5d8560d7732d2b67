"""Data files, read in stages; and results, turned back into frames.

`formats` turns bytes into sheets of cells. `layouts` turns a sheet of any layout into tidy tables,
each with one time column. `tracks` reads their numbers and times, `record` merges them onto one
clock, and `reader` cuts that into samples and inputs.
"""
