"""Whole jobs, each in one call with no settings."""

from torchbh.presets.paper import flatten
from torchbh.presets.stripes import remove_stripes

__all__ = ["flatten", "remove_stripes"]
