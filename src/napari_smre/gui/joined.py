"""The results of an image's channels as one: for a file, and for the methods."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

from napari_smre.gui.record import Record
from napari_smre.io.channel_notes import merged
from napari_smre.io.methods import methods_paragraph
from napari_smre.pipeline.parts.tally import Tally
from napari_smre.pipeline.result import without_pictures

# An image's name, and the record and the name of each of its channels.
Described = tuple[str, list[Record], list[str]]


def joined(records: list[Record], names: list[str]) -> Record:
    """The worst channel's figures, with each one's own. The image is left to the caller."""
    first, results = records[0], [record.result for record in records]
    if not records[1:]:
        return first
    if all(x.is_shared and x.made == first.made for x in records):
        result = first.result
    else:
        tally = Tally(len(records), "channels")
        for number, (name, each) in enumerate(zip(names, results, strict=True)):
            tally.add(number, name, replace(each, notes=()))
        result = tally.result(
            merged((each.notes for each in results), names),
            noise=first.result.noise,
            fit=first.result.fit,
            channels=tuple(without_pictures(each) for each in results),
        )
    psfs: Any = tuple(record.settings.psf for record in records)
    series = first.axes.rstrip("ZYX")
    axes = f"{series}C{first.axes[len(series) :]}"  # C comes before space, as in OME.
    settings = replace(first.settings, psf=psfs if any(psfs) else None, axes=axes)
    result = replace(result, psf=[each.psf for each in results])
    return replace(first, result=result, settings=settings, axes=axes)


def methods_of(images: list[Described], measured: str = "") -> str:
    """One paragraph for all that were restored alike, and else one for each image or channel."""
    if not images:
        return f"Images were analysed with napari-smre {version('napari-smre')}. {measured}"
    groups: dict[object, list[Described]] = {}
    for name, records, names in images:
        if len(set(map(_kind, records))) == 1:
            groups.setdefault((_kind(records[0]), *names), []).append((name, records, names))
            continue
        for record, own in zip(records, names, strict=True):
            groups.setdefault((_kind(record), own), []).append((f"{name} {own}", [record], [""]))
    paragraphs = []
    for number, group in enumerate(groups.values(), 1):
        first, *others = (joined(records, names) for _, records, names in group)
        text, _, citation = methods_paragraph(
            first.result,
            first.settings,
            first.release,
            is_first_method=first.is_first_method,
            names=[*filter(None, group[0][2])] or getattr(first.source, "channel_names", ()),
            others=[(x.result, x.settings) for x in others],
            measured=measured * (number == len(groups)),
        ).rpartition("\n\n")
        title = f"{', '.join(name for name, _, _ in group)}: " * (len(groups) > 1)
        paragraphs.append(title + text)
    return "\n\n".join([*paragraphs, citation])


def _kind(record: Record) -> object:
    """Equal for runs that one paragraph can describe."""
    settings, result = record.settings, record.result
    alike = replace(
        settings, psf=None, pixel_size=None, axes=None, intervals=False, narrow_psf=True
    )
    made = record.release or version("napari-smre"), record.is_first_method, result.method
    return alike, settings.psf is None, record.is_shared, len(result.channels), made
