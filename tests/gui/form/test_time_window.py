import numpy as np
from gui.driving import add_counts, counts, type_into


def test_it_is_on_for_a_file_that_is_a_movie_and_each_image_keeps_its_own(qtbot, viewer, widget):
    form, stack = widget.form, np.array([counts(seed=seed) for seed in range(3)])
    on_axes = {"scale": (1, 20, 20), "units": ("s", "nm", "nm"), "axis_labels": ("T", "Y", "X")}

    def shown():
        return form.time.isVisibleTo(form), form.settings().time_window

    movie = add_counts(viewer, stack, metadata={"smre_states_time": True}, **on_axes)
    form.psf.editor.fwhm.set(60)
    assert shown() == (True, 9)
    type_into(qtbot, form.time.frames, "5")
    form.model.preset.value = "Conservative"
    assert shown() == (True, 1) and not form.time.isEnabled()
    form.model.preset.value = "Detailed"
    form.image.picker.value = add_counts(viewer, stack, **on_axes)
    assert shown() == (True, 1)
    form.image.picker.value = add_counts(viewer)
    assert shown() == (False, 1)
    form.image.picker.value = movie
    assert shown() == (True, 5)
