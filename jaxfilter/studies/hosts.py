"""Sharing a study among the processes of `jax.distributed`."""

import functools
import io
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfilter.studies import identity, tally
from jaxfilter.studies.design import Design


def own_runs(runs: int) -> range:
    """This process's share of the runs."""
    index, count = jax.process_index(), jax.process_count()
    return range(runs * index // count, runs * (index + 1) // count)


def check_agreement(design: Design) -> None:
    """Refuse, on every process, to pool different studies."""
    if jax.process_count() == 1:
        return
    own = identity.identity_of(design) if jax.process_index() == 0 else {}
    differences = identity.differences(design, _gathered(own)[0])
    for index, other in enumerate(_gathered({"parts": differences})):
        if parts := other["parts"].item():
            raise ValueError(
                f"Every process must run the same study, but processes 0 and {index} differ in "
                f"{parts}."
            )


def pooled(own: tally.Tally) -> tally.Tally:
    """The tally of all processes, the same on each."""
    return own if jax.process_count() == 1 else functools.reduce(tally.merged, _gathered(own))


def _gathered(arrays: dict[str, Any]) -> list[dict[str, np.ndarray]]:
    """Every process's arrays. They are sent as bytes, so that float64 survives a float32 JAX."""
    np.savez(buffer := io.BytesIO(), **arrays)
    content = buffer.getvalue()
    sizes = np.ravel(multihost_utils.process_allgather(np.int32(len(content))))
    padded = np.frombuffer(content.ljust(int(sizes.max()), b"\0"), np.uint8)
    rows = np.asarray(multihost_utils.process_allgather(padded))
    return [dict(np.load(io.BytesIO(row[:size]))) for row, size in zip(rows, sizes, strict=True)]
