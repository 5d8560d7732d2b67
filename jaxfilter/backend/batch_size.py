"""The size of batch in which a loop on the host should hand over its runs."""

import jax


def reusable_batch_size(runs: int) -> int:
    """One of a few sizes, so that compiled code is reused. On a CPU a tiny batch gains nothing."""
    if jax.default_backend() != "cpu":
        return min(1 << (runs - 1).bit_length(), 4096)
    if runs < 8:
        return 1
    return 16 if runs <= 64 else 32 * min(jax.local_device_count(), runs // 64)
