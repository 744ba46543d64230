"""Lightning training for torchbh. Run it from a checkout: `python -m train --help`."""
