"""Lightning training for torchbh. See `torchbh train --help`."""
