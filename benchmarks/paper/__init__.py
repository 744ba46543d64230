"""The experiments of the paper, and their extensions. Each writes into `results/`."""
