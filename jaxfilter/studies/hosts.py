"""Sharing a study among the processes of `jax.distributed`."""

import functools
import json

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
    first = tally.from_bytes(_gathered(tally.to_bytes(own))[0])
    verdicts = _gathered(json.dumps(identity.differences(design, first)).encode())
    for index, parts in enumerate(map(json.loads, verdicts)):
        if parts:
            raise ValueError(
                f"Every process must run the same study, but processes 0 and {index} differ in "
                f"{parts}."
            )


def pooled(own: tally.Tally) -> tally.Tally:
    """The tally of all processes, the same on each."""
    if jax.process_count() == 1:
        return own
    return functools.reduce(tally.merged, map(tally.from_bytes, _gathered(tally.to_bytes(own))))


def _gathered(content: bytes) -> list[bytes]:
    """Sent as bytes, so that float64 totals survive when JAX works in float32."""
    sizes = np.ravel(multihost_utils.process_allgather(np.int32(len(content))))
    padded = np.frombuffer(content.ljust(int(sizes.max()), b"\0"), np.uint8)
    rows = np.asarray(multihost_utils.process_allgather(padded))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]
