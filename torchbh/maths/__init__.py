"""The mathematics: the projection, one ADMM step, and the exact solver that builds on them."""
