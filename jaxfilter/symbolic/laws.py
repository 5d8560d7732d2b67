"""A model's observation laws as entries, and the changes that they make to its sensor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.spec.channel_laws import ChannelLaws, argument_label
from jaxfilter.spec.checks import float_dtype, index_of
from jaxfilter.spec.noise import AbstractLaw, AbstractPositiveLaw
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply

SD, HAS_SD = "sd", "has_sd"
"""The symbols of a sample's own standard deviations, and of 1 where it has one; else both are 0."""


class ChannelLaw(NamedTuple):
    channel: int
    kind: type[AbstractLaw]
    argument: Entry


def assemble_laws(
    noise: ChannelLaws, entries: dict[str, Entries], names: Sequence[str], angles: Sequence[int]
) -> tuple[ChannelLaw, ...]:
    """The laws that are not normal."""
    keys, laws = {index_of(key, names, "channel"): key for key in noise}, []
    for j, law in noise.by_index(names).items():
        argument = entries.get(label := argument_label(keys[j], law), np.ones(1))
        if argument.size != 1:
            raise ValueError(f"The model's {label} must be one number, got shape {argument.shape}.")
        if j in angles and isinstance(law, AbstractPositiveLaw):
            raise ValueError(
                f"Channel {names[j]!r} is an angle, so its law cannot be {type(law).__name__}."
            )
        laws.append(ChannelLaw(j, type(law), argument.item()))
    return tuple(laws)


def with_sample_sd(noise_cov: Entries) -> Entries:
    """The noise with each sample's own standard deviations, and the model's correlations."""
    sd, given = (graph.items(graph.symbol(name, (len(noise_cov),))) for name in (SD, HAS_SD))
    variances = np.diagonal(noise_cov)

    def stretch(j: int) -> Entry:
        positive = apply("where", apply("gt", variances[j], 0.0), variances[j], 1.0)
        return 1.0 - given[j] + sd[j] / apply("sqrt", positive)

    result = noise_cov.copy()
    for i, j in np.argwhere(graph.nonzero(noise_cov)):
        result[i, j] = noise_cov[i, j] * (stretch(i) * stretch(j))
    # A negative sd makes a negative variance, which fails its run.
    squares = graph.entries_of(each * apply("abs", each) for each in sd)
    np.fill_diagonal(result, (1.0 - given) * variances + squares)
    return result


def without_channels(noise_cov: Entries, channels: Sequence[int]) -> Entries:
    result = noise_cov.copy()
    result[list(channels), :] = result[:, list(channels)] = 0.0
    return result


def logarithm(entry: Entry) -> "Entry | None":
    """The logarithm of c exp(a), or of a product of such, where only a depends on the state."""
    if not isinstance(entry, Node) or graph.degree(entry) == 0:
        # A factor of zero, such as no exposure, stands for a location that is as good as zero.
        return apply("log", apply("max", entry, float(np.finfo(float_dtype()).tiny)))
    if entry.op == "exp":
        return entry.args[0]
    if entry.op == "pow" and graph.degree(entry.args[0]) == 0:
        return entry.args[1] * apply("log", entry.args[0])
    if entry.op in ("mul", "div"):
        first, second = map(logarithm, entry.args)
        if first is not None and second is not None:
            return first + second if entry.op == "mul" else first - second
    return None
