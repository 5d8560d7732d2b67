"""The commands as they are typed. Each imports its work only once its files have been checked."""

from jaxfilter.cli.commands import on_data, on_models

__all__ = ["on_data", "on_models"]
