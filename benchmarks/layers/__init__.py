"""Sparse networks, and the layers for pictures, pages and volumes."""
