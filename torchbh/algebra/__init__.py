"""What every solver borrows. Nothing here knows of operators, priors or problems."""
