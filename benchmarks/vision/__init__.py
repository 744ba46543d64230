"""The picture layers."""
