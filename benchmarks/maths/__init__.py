"""The exact solver and the projection."""
