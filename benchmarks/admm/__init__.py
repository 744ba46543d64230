"""The projection, and networks of ADMM layers."""
