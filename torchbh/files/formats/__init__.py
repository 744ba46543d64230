"""One module for each picture format. `files/registry.py` lists them."""
