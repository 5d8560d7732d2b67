"""Figures. A result's `plot()` imports one of these files on first use, as matplotlib loads slowly.

It imports only `spec`, and knows results by the protocols in `results.py`.
"""
