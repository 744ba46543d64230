"""One module for each picture format. Each has `read(file, max_pixels)`, which yields pages, and
`write(file, page)` or, if the format holds many, `writer(file, name)`."""
