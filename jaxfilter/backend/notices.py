"""Errors and warnings of JAX and XLA that have no class of their own, and so are known by text."""


def is_out_of_memory(error: BaseException) -> bool:
    return str(error).startswith("RESOURCE_EXHAUSTED")


def is_cache_fault(warning: Warning) -> bool:
    """Whether the compilation cache could not be read or written. JAX carries on without it."""
    return "persistent compilation cache" in str(warning)


def is_damaged_cache(warning: Warning) -> bool:
    return is_cache_fault(warning) and "reading" in str(warning)
