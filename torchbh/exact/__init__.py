"""The exact solver: ADMM, a polish and an interior-point finish, all judged by one certificate."""
