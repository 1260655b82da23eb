"""The results of an image's channels as one: for a file, and for the methods."""

from dataclasses import replace
from typing import Any

from napari_smre.gui.record import Record
from napari_smre.imaging.noise import rounded
from napari_smre.imaging.notes import Kind, Note
from napari_smre.io.methods import methods_paragraph
from napari_smre.pipeline.parts.tally import Tally


def joined(records: list[Record], names: list[str]) -> Record:
    """The worst channel's figures, with each one's PSF. The image is left to the caller."""
    first, results = records[0], [record.result for record in records]
    if all(x.source_channel is not None and x.made == first.made for x in records):
        result = first.result  # They were restored as one, and share their figures.
    else:
        tally = Tally(len(records), "channels")
        for number, (name, each) in enumerate(zip(names, results, strict=True)):
            tally.add(number, name, each)
        notes = [
            Note(Kind.CHANNEL, noise=rounded(each.noise), fit="").at(name)
            for name, each in zip(names, results, strict=True)
            if each.noise != first.result.noise
        ]
        result = tally.result(notes, noise=first.result.noise, fit=first.result.fit)
    psfs: Any = tuple(record.settings.psf for record in records)
    axes = with_channel_axis(first.axes)
    settings = replace(first.settings, psf=psfs if any(psfs) else None, axes=axes)
    result = replace(result, psf=[each.psf for each in results])
    return replace(first, result=result, settings=settings, axes=axes)


def with_channel_axis(axes: str) -> str:
    """C comes before space, as in OME."""
    series = axes.rstrip("ZYX")
    return f"{series}C{axes[len(series) :]}"


def methods_of(records: list[Record], names: list[str]) -> str:
    """One paragraph for all channels, unless they differ in more than their PSF."""
    kinds = [(replace(x.settings, psf=None), x.release, x.is_first_method) for x in records]
    if not records[1:]:
        return _paragraph(records[0])
    if all(kind == kinds[0] for kind in kinds):
        text, gap, citation = _paragraph(joined(records, names)).rpartition("\n\n")
        return f"{text} The channels were, in order: {', '.join(names)}.{gap}{citation}"
    texts, _, citations = zip(*(_paragraph(x).rpartition("\n\n") for x in records), strict=True)
    named = (f"Channel {name}: {text}" for name, text in zip(names, texts, strict=True))
    return "\n\n".join([*named, citations[0]])


def _paragraph(record: Record) -> str:
    return methods_paragraph(
        record.result, record.settings, record.release, is_first_method=record.is_first_method
    )
