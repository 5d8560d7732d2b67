"""Compiling a function for an A100 without one, and counting what the program would do."""

import collections
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# NVIDIA's figures for the A100 with 40 GB, under the names that XLA gives them.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 1_555_200_000_000,
    "device_memory_size": 42_298_834_944,
}
KERNELS = {"fusion", "copy", "custom-call", "sort"}
ARITHMETIC = set(
    "add subtract multiply divide maximum minimum power sqrt rsqrt exponential log tanh sine "
    "cosine reduce".split()
)
REINDEXING = set("broadcast slice dynamic-slice gather pad transpose bitcast reshape".split())


class Counts(NamedTuple):
    launches: float
    waits: float
    """For the host to read whether a loop goes on, or which branch to take."""
    written: float
    """Bytes."""
    operations: float
    """On floating-point numbers, with those that a kernel's threads repeat. Not cuBLAS's."""


class Instruction(NamedTuple):
    name: str
    arrays: list[tuple[str, int]]
    """The element type and the number of elements of each result."""
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def elements(self):
        return max((size for _, size in self.arrays), default=0)

    @property
    def bytes(self):
        return sum(
            size * (1 if kind == "pred" else int(kind[1:]) / 8) for kind, size in self.arrays
        )

    def called(self, key):
        return re.search(rf"\b{key}=%([\w.-]+)", self.attributes)[1]


def compiled_for_a100(function, *args):
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }}"
    )
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), args)
    return jax.jit(function).lower(*args).compile()


class Program:
    """Optimised HLO. A loop whose length the data decide counts as one pass."""

    def __init__(self, text):
        self.computations = {}
        for entry, name, body in re.findall(
            r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S
        ):
            parsed = [_instruction(line) for line in body.splitlines() if " = " in line]
            self.computations[name] = {each.name: each for each in parsed}
            if entry:
                self.entry = name

    def counts(self):
        return Counts(*sum(times * np.array(each) for _, times, each in self.profile(self.entry)))

    def profile(self, computation, times=1):
        """Each kernel or wait, how often it happens, and its counts."""
        for step in self.computations[computation].values():
            if step.opcode in KERNELS:
                yield step, times, self._of_kernel(step)
            elif step.opcode == "call":
                yield from self.profile(step.called("to_apply"), times)
            elif step.opcode == "while":
                length = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes)
                yield from self.profile(
                    step.called("body"), times * int(length[1] if length else 1)
                )
                if not length:
                    yield from self.profile(step.called("condition"), 2 * times)
                    yield step, 2 * times, Counts(0, 1, 0, 0)
            elif step.opcode == "conditional":
                names = re.findall(r"%([\w.-]+)", step.attributes)
                yield from max((list(self.profile(name, times)) for name in names), key=len)
                yield step, times, Counts(0, 1, 0, 0)

    def _of_kernel(self, step):
        if step.opcode != "fusion":
            return Counts(1, 0, step.bytes, 0)
        body, written = self.computations[step.called("calls")], step.bytes
        for inner in body.values():
            if inner.opcode == "dynamic-update-slice":
                written -= inner.bytes - body[inner.operands[1]].bytes
        return Counts(1, 0, max(written, 0), _operations(body))


def _instruction(line):
    name, result, opcode, operands, attributes = re.match(
        r"\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(.*)", line
    ).groups()
    arrays = [
        (kind, math.prod(map(int, re.findall(r"\d+", shape))))
        for kind, shape in re.findall(r"\b(pred|[fsu]\d+)\[(.*?)\]", result)
    ]
    return Instruction(name, arrays, opcode, re.findall(r"%([\w.-]+)", operands), attributes)


def _operations(body):
    """A thread computes a value once for each distinct index at which it needs it."""
    steps, total = list(body.values()), 0
    uses = collections.defaultdict(dict, {steps[-1].name: {(): steps[-1].elements}})
    for step in reversed(steps):
        own = uses[step.name]
        for position, name in enumerate(step.operands):
            share, index = 1, None
            if step.opcode in ("concatenate", "reduce", "tuple", "dynamic-update-slice", "scatter"):
                share = body[name].elements / max(step.elements, 1)
            # The parts of a short concatenation share threads. Those of a long one do not.
            if step.opcode == "concatenate" and len(step.operands) > 4:
                index = (step.name, position)
            elif step.opcode in REINDEXING:
                index = (step.opcode, step.attributes.split(", metadata")[0], *step.operands[1:])
            for path, count in own.items():
                path = (*path, index) if index else path
                uses[name][path] = max(uses[name].get(path, 0), count * share)
            if step.opcode == "reduce" and position == 0:
                total += sum(own.values()) * (share - 1)
        if step.opcode in ARITHMETIC and step.arrays[0][0].startswith("f"):
            total += sum(own.values())
    return total
