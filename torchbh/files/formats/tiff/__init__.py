"""TIFF. Directories are copied tag by tag; tifffile, libtiff and imagecodecs code the pixels."""
