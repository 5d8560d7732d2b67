"""Results laid out for people to read, and as one self-contained web page.

It may know model files, but nothing of the command line or of how results are computed.
"""
