"""One reader for each file format: ``read(path, lazy) -> list[ImageFile]``."""
