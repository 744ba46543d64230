"""The ADMM step, and the network whose layers it is."""
