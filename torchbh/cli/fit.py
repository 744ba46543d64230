"""`torchbh fit`."""

import argparse

from torchbh.cli.common import tell
from torchbh.jobs import ranks
from torchbh.jobs.fit import fit
from torchbh.jobs.options import Options


def run(arguments: argparse.Namespace) -> int:
    if not ranks.leads():  # one rank is enough
        return 0
    field, dark, picture, unreadable = fit(Options(**vars(arguments), shared=True, tell=tell))
    for source, cause in unreadable.items():
        tell(source, f"{cause}; the field is fitted without it", "error")
    ranges = ", ".join(f"{v.min():.2f} to {v.max():.2f}" for v in field)
    levels = ", ".join(f"{v.mean():.4g}" for v in dark)
    print(f"wrote {arguments.output} and {picture}: field {ranges}; dark level {levels}")
    return 1 if unreadable else 0
