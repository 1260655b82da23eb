"""The notes of several channels as one list."""

from collections.abc import Iterable, Sequence

from napari_smre.imaging.notes import Note


def channel_names(known: Sequence[str], count: int) -> list[str]:
    """As the reader names their layers: a file's own names, or else numbers from 1."""
    return [
        known[number] if known[number : number + 1] and known[number] else f"channel {number + 1}"
        for number in range(count)
    ]


def merged(notes: Iterable[Iterable[Note]], names: Sequence[str], place: str = "{}") -> list[Note]:
    """Each note once, after the names of the channels that have it, unless all do."""
    owners: dict[Note, list[str]] = {}
    for name, own in zip(names, notes, strict=True):
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(name)
    return [
        note.at(place.format(", ".join(some)) * (len(some) < len(names)))
        for note, some in owners.items()
    ]
