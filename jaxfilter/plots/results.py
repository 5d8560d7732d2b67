"""What the figures read from results. The classes of the same names describe the attributes."""

from collections.abc import ItemsView, ValuesView
from typing import Any, Final, Protocol

Names = tuple[str, ...]


class Estimate(Protocol):
    ts: Final[Any]
    mean: Final[Any]
    std: Final[Any]
    observation_mean: Final[Any]
    observation_std: Final[Any]
    innovation: Final[Any]
    standardised_innovation: Final[Any]
    state_names: Final[Names]
    channel_names: Final[Names]

    def observation_interval(self) -> Any: ...


class ResidualChecks(Protocol):
    count: Final[Any]
    skipped: Final[tuple[int, ...]]
    autocorrelation: Final[Any]
    ljung_box_p: Final[Any]


class Validation(Protocol):
    free_run: Final[Any]
    level: Final[float]
    channel_names: Final[Names]
    input_names: Final[Names]
    records: Final[tuple[Any, ...]]
    after: Final[tuple[float | None, ...]]


class Simulation(Protocol):
    states: Final[Any]
    data: Final[Any]
    state_names: Final[Names]
    channel_names: Final[Names]


class Study(Protocol):
    ts: Final[Any]
    state_names: Final[Names]
    runs: Final[int]
    level: Final[float]
    bound: Final[Any]

    def items(self) -> ItemsView[str, Any]: ...
    def values(self) -> ValuesView[Any]: ...
