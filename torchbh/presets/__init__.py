"""Whole jobs, each in one call with no settings."""

from torchbh.presets.mri import parallel_mri
from torchbh.presets.paper import flatten
from torchbh.presets.stripes import remove_stripes

__all__ = ["flatten", "parallel_mri", "remove_stripes"]
