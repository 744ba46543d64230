"""A caller's problem as the solvers take it: checked, scaled and factorised."""
