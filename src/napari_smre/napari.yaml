name: napari-smre
display_name: SMRE
