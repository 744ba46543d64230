"""Reading and writing images and problems."""
