"""Whole jobs, each in one call with no settings."""

from torchbh.presets.paper import flatten

__all__ = ["flatten"]
