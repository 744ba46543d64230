"""Which shipped schedule suits a problem."""


def name(*, known: bool, slack: bool, dense: bool, snapshots: bool) -> str:
    """Its file. `configs/` has a recipe of the same name."""
    if slack and dense:
        raise ValueError("the schedule for two Dense priors copes with noise, and takes no lam")
    if slack:
        return "tuned-slack.pt"
    if dense:
        return "tuned-subspaces.pt"
    if known:
        return "tuned.pt"
    return "tuned-snapshots.pt" if snapshots else "tuned-unknown.pt"
