"""The modules, whose layers are ADMM steps: for sparse pairs, and for uneven lighting."""
