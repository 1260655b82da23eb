"""The ``napari-smre`` command. Internal: only its flags are public."""
