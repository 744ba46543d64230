"""Layers with an operator and noise."""
