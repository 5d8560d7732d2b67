"""Which form of the back end's operations is being traced.

On a CPU a whole loop is one kernel, and what counts is that its data stay in cache. On a GPU every
stored value is a kernel's launch and a trip to memory, so loops of known length are written out and
little is stored. `runs` traces a kernel in the form of the platform that it is lowered for.
"""

from typing import Any

import jax

# JAX's own caches of traces tell the values of such a context apart.
_GPU = jax.make_user_context(False)


def on_gpu() -> bool:
    """Whether the GPU's form is being traced. Every accelerator gets that one."""
    return _GPU.value


def gpu_form(chosen: bool = True) -> Any:
    """A context in which kernels take the GPU's form, even on a CPU."""
    return _GPU(chosen)
