"""Problems as they are published: experiments of several periods, and a table of measurements.

It knows no file format. A reader fills in a `Design`.
"""
