"""The places where a model's equations change branch, and the smooth equations between them.

`opening` looks into JAX's own functions, `continuity` tells jumps from kinks, `freezing` holds
each switch's branch as a mode, and `surfaces` gives a solver what it needs to follow them.
"""

from jaxfilter.symbolic.switches.freezing import Frozen, freeze, jumps_in_state
from jaxfilter.symbolic.switches.surfaces import Surfaces

__all__ = ["Frozen", "Surfaces", "freeze", "jumps_in_state"]
