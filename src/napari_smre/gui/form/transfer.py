"""The form's settings on their way to other files, and from them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_smre.gui.form.form import Form
from napari_smre.gui.form.memory import OwnPsf, entered_for
from napari_smre.imaging.notes import Kind, Note
from napari_smre.io.settings_file import Loaded
from napari_smre.pipeline.settings import Settings


def settings_for_files(form: Form) -> Settings:
    """For other files like this one: each channel's PSF, and a pixel size only if typed."""
    settings = form.settings()
    if not form.image.is_size_typed:
        settings = replace(settings, pixel_size=None)
    if not form.image.is_axes_typed:
        settings = replace(settings, axes=None)
    owns = [entered_for(layer).own for layer in form.channels]
    psfs: list[Any] = [settings.psf if own is None else own.psf for own in owns]
    if not form.model.is_tv and any(psf != settings.psf for psf in psfs):
        settings = replace(settings, psf=tuple(psfs))
    return settings


def notes_on(form: Form, layers: list[Image]) -> tuple[Note, ...]:
    """What the results of these images should say of the form."""
    is_guess = any((own := entered_for(layer).own) and own.caveat for layer in layers)
    return (Note(Kind.FWHM_GUESSED),) if is_guess and not form.model.is_tv else ()


def take_loaded(form: Form, loaded: Loaded) -> list[str]:
    """Take settings that were made on another image, and say what was left out."""
    settings, notes = loaded.settings, [*loaded.notes]
    layer, channels = form.image.layer, form.channels
    caveat = Note(Kind.FWHM_GUESSED) * loaded.is_fwhm_guessed
    if settings.pixel_size and (stated := form.image.stated_size) and not loaded.is_size_typed:
        if not math.isclose(used := np.ravel(settings.pixel_size)[-1], stated, rel_tol=1e-3):
            notes.append(
                f"They were used on pixels of {used:g} nm. This image's {stated:g} nm stay."
            )
        settings = replace(settings, pixel_size=None)
    if layer is not None and len(settings.axes or "") != layer.ndim + layer.rgb:
        axes = (settings.axes or "").replace("C", "")
        settings = replace(settings, axes=axes if len(axes) == layer.ndim > 2 else None)
    psfs = settings.psf if isinstance(settings.psf, tuple) else (settings.psf,) * len(channels)
    if layer is not None and len(psfs) == len(channels) > 1:
        for channel, psf in zip(channels, psfs, strict=True):
            entered_for(channel).own = OwnPsf(psf, caveat)
        settings = replace(settings, psf=psfs[channels.index(layer)])
    form.set_settings(settings)
    form.set_caveat(caveat)
    return notes
