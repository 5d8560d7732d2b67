"""Ready-made models. They know only `spec`, and are written as a user would write them."""

from jaxfilter.systems.maps import bearings_only, univariate_growth
from jaxfilter.systems.terpolymerization import terpolymer
from jaxfilter.systems.textbook import (
    batch_reactor,
    coordinated_turn,
    cubic_sensor,
    lorenz,
    lorenz96,
    van_der_pol,
)

__all__ = [
    "batch_reactor",
    "bearings_only",
    "coordinated_turn",
    "cubic_sensor",
    "lorenz",
    "lorenz96",
    "terpolymer",
    "univariate_growth",
    "van_der_pol",
]
