"""Removal of uneven lighting: the total-variation program as an image layer."""
