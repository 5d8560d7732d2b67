"""Arrays of runs: their layout, small linear algebra, fusion, blocks and devices.

Only this folder knows XLA's habits. It knows nothing of models or of filtering.
"""

from jaxfilter.backend.configure import configure

__all__ = ["configure"]
