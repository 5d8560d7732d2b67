"""Solutions that touch the edge of their domain, as a tank does that fills or drains to empty.

A step's stages overshoot such an edge however short it is. So a state that is beyond its edge by
next to nothing, against the largest that it has been, counts as on it. Further out, the model's own
NaN stands. Nor can an error be held relative to a state that vanishes, so its peak sets a floor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.edges import edges_of
from jaxfilter.symbolic.equations import INPUTS, TIME
from jaxfilter.symbolic.evaluate import Evaluator

States = Float[Array, "n lanes"]

# The margin for a state that has never left zero, and so has no scale.
_LEAST_MARGIN = 1e-24
_NOTHING = 1e-30


class Domain(NamedTuple):
    """Each row has the position and the inward direction of at most one edge for each state."""

    positions: graph.Entries
    inward: graph.Entries

    @staticmethod
    def of(drift: graph.Entries) -> "Domain | None":
        """None if the drift has no fixed edge."""
        n = len(drift)
        moving = {TIME, INPUTS}
        edges = [
            e for e in edges_of(drift, n) if not graph.sources(graph.entries_of(e[1:])) & moving
        ]
        if not edges:
            return None
        counts = np.bincount([edge.state for edge in edges], minlength=n)
        positions, inward = np.full((2, counts.max(), n), 0.0, dtype=object)
        for state, position, direction in edges:
            counts[state] -= 1
            positions[counts[state], state], inward[counts[state], state] = position, direction
        return Domain(positions, inward)

    @property
    def has_edge(self) -> Bool[np.ndarray, "n 1"]:
        return np.any(graph.nonzero(self.inward), axis=0).reshape(-1, 1)

    def clipped(
        self, state: States, peak: States, constants: dict[str, Array], sd: Any = 0.0
    ) -> States:
        """The state without any slight overshoot.

        One that is inside by nothing against its deviation `sd` is on the edge too. No step could
        resolve what the Jacobian's pole does to its variance there.
        """
        evaluate = Evaluator(constants)
        margin = linalg.epsilon(state) ** (2 / 3) * peak + _LEAST_MARGIN
        for position, inward in zip(self.positions, self.inward, strict=True):
            edge = evaluate(position)
            beyond = (edge - state) * evaluate(inward)
            state = jnp.where(
                (beyond > -_NOTHING * sd) & (beyond != 0) & (beyond <= margin), edge, state
            )
        return state

    def least_error(self, peak: States) -> States:
        return jnp.where(self.has_edge, 4 * linalg.epsilon(peak) * peak, 0)
