"""The process-wide JAX settings under which the filters are fastest."""

import os
import warnings
from pathlib import Path

import jax

# Lets XLA compile a whole time loop into one CPU kernel.
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold=1000000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"


def configure(*, float64: bool = True, cpu_devices: int | None = None) -> None:
    """Set JAX up for filtering. Call it once, before any other use of JAX.

    Args:
        float64: Work in double precision. With `False`, everything runs in float32.
        cpu_devices: How many devices to make of the CPU; batches are spread over them.
            By default, one for each core that this process may use.
    """
    if cpu_devices is not None and cpu_devices < 1:
        raise ValueError(f"cpu_devices must be at least 1, got {cpu_devices}.")
    jax.config.update("jax_enable_x64", float64)
    flags = os.environ.get("XLA_FLAGS", "")
    if _ONE_KERNEL.partition("=")[0] not in flags:
        if _EXTRA_OPTIONS not in flags:
            os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}{_ONE_KERNEL}".strip()
        else:
            merged = f"{_EXTRA_OPTIONS}{_ONE_KERNEL},"
            os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, merged)
    if _WIDE_VECTORS.partition("=")[0] not in flags and _has_wide_vectors():
        os.environ["XLA_FLAGS"] += f" {_WIDE_VECTORS}"
    already_chosen = (
        "xla_force_host_platform_device_count" in flags
        or jax.config.values["jax_num_cpu_devices"] > 0
    )
    if cpu_devices is None and already_chosen:
        return
    try:
        jax.config.update("jax_num_cpu_devices", cpu_devices or _usable_cores())
    except RuntimeError:
        warnings.warn(
            "jaxfilter.configure() came after JAX had started, so it set the precision but not "
            "the devices or the compiler options. Results are right but may be slower. Call it "
            "before creating any JAX array.",
            stacklevel=2,
        )


def _has_wide_vectors() -> bool:
    # XLA aborts on a flag that it does not know, so this one goes only to versions that have it.
    if jax.__version_info__ >= (0, 13):
        return False
    try:
        return "avx512f" in Path("/proc/cpuinfo").read_text()
    except OSError:
        return False


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
