"""`recover`: starts from the layers and the solver, a robust fit from each, and a verdict."""
