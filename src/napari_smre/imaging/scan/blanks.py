"""Parts of an image where nothing was recorded, told from darkness by how abruptly they end.

Light that came through a PSF fades out. No noise model is needed, as that is measured afterwards.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from napari_smre.imaging.notes import Kind, Note

_NAMES = ("slice", "row", "column")
# A line with this many lit pixels does not lie beside an empty one by chance.
_LEAST_LIT = 24
_DEPTH = 4
# The most patches near a blank one, itself included, that have an eighth of its size or more.
_MOST_ALIKE = 6
# With no PSF, any edge is possible: a wider dark surround is taken to be the specimen's.
_MOST_WITHOUT_PSF = 0.3
_MOST_LISTED = 8


def find_blanks(
    pixels: np.ndarray, origin: Sequence[int], is_blurred: bool
) -> tuple[np.ndarray | None, list[Note]]:
    """Where a line, plane or volume is blank, if anywhere, and a note that gives the places."""
    if pixels.ndim < 2:
        return None, []
    fill = np.fmin.reduce(pixels, axis=None)
    # Noise about a subtracted background goes below the zeros that stand for nothing.
    fill = fill if fill >= 0 else 0
    is_fill = pixels == fill
    if not np.isfinite(fill) or np.count_nonzero(is_fill) < _LEAST_LIT or is_fill.all():
        return None, []
    light = np.abs(np.subtract(pixels, fill, dtype=np.float32))
    light[~np.isfinite(light)] = 0
    blank, places = np.zeros(pixels.shape, bool), []
    names = _NAMES[-pixels.ndim :]
    for axis, name in enumerate(names):
        if runs := list(_blank_runs(np.moveaxis(light, axis, 0), np.moveaxis(is_fill, axis, 0))):
            for start, stop in runs:
                np.moveaxis(blank, axis, 0)[start:stop] = True
            places.append(_listed(name, runs, origin[axis]))
    for z, (plane, fills, blanks) in enumerate(
        zip(*(a.reshape(-1, *a.shape[-2:]) for a in (light, is_fill, blank)), strict=True)
    ):
        where = f" of slice {origin[0] + z}" if pixels.ndim == 3 else ""
        if where and (runs := [r for r in _blank_runs(plane, fills) if not blanks[r[0]].all()]):
            for start, stop in runs:
                blanks[start:stop] = True
            places.append(_listed("row", runs, origin[-2]) + where)
        for patch in _blank_patches(plane, fills, blanks):
            blanks |= patch
            centre = np.add(np.argwhere(patch).mean(axis=0).round().astype(int), origin[-2:])
            places.append(f"{patch.sum()} pixels around {tuple(centre.tolist())}{where}")
    if not places or (not is_blurred and blank.mean() > _MOST_WITHOUT_PSF):
        return None, []
    if len(places) > _MOST_LISTED:
        places[_MOST_LISTED:] = [f"{len(places) - _MOST_LISTED} more places"]
    return blank, [Note(Kind.BLANKS, places="; ".join(places))]


def _blank_runs(light: np.ndarray, is_fill: np.ndarray) -> Iterator[tuple[int, int]]:
    """The runs of empty entries along the first axis that end abruptly."""
    others = tuple(range(1, light.ndim))
    is_empty = np.asarray(is_fill.all(axis=others))
    if not is_empty.any():
        return
    totals, lit = light.sum(axis=others), np.count_nonzero(light, axis=others)

    def starts_abruptly(entries: np.ndarray) -> bool:
        entries = entries[~is_empty[entries]][:_DEPTH]
        first = light[entries[0]]
        # An even bar was drawn, and has no noise; single photons are even too, but scattered.
        values = first[first > 0]
        is_drawn = (
            values.size and np.ptp(values) == 0 and np.mean(np.diff(first.ravel()) != 0) < 0.1
        )
        is_bright = lit[entries[0]] >= _LEAST_LIT and not is_drawn
        return bool(is_bright and totals[entries[0]] > 0.5 * totals[entries].mean())

    count = len(light)
    for start, stop in np.flatnonzero(np.diff(is_empty, prepend=False, append=False)).reshape(
        -1, 2
    ):
        sides = [side for side in (np.arange(start)[::-1], np.arange(stop, count)) if side.size]
        if any(lit[side[0]] >= _LEAST_LIT and starts_abruptly(side) for side in sides):
            yield int(start), int(stop)


def _blank_patches(
    light: np.ndarray, is_fill: np.ndarray, known: np.ndarray
) -> Iterator[np.ndarray]:
    """Blanks of any other shape, such as the corners of a rotated image or part of a line."""
    rest = is_fill & ~known
    if np.count_nonzero(rest) < _LEAST_LIT:
        return
    # Darkness has ragged edges, and these patches have few.
    lone = np.count_nonzero(rest[:, 1:] & ~rest[:, :-1])
    if lone > 0.1 * rest.size:
        return
    labels, _ = ndimage.label(rest)
    sizes = np.bincount(labels.ravel())
    large = np.flatnonzero(sizes[1:] >= _LEAST_LIT) + 1
    large = large[np.argsort(-sizes[large])][: 2 * _MOST_LISTED]
    ranks = np.zeros(sizes.size, np.uint8)
    ranks[large] = np.arange(large.size) + 1
    for label, spans in zip(large, ndimage.find_objects(ranks[labels]), strict=True):
        # Chance leaves gaps of every size, which enlarging makes wide and abrupt. Blanks are rare.
        nearby = np.unique(labels[tuple(slice(max(s.start - 32, 0), s.stop + 32) for s in spans)])
        if np.count_nonzero(sizes[nearby[nearby > 0]] > sizes[label] / 8) > _MOST_ALIKE:
            continue
        box = tuple(slice(max(s.start - 6, 0), s.stop + 6) for s in spans)
        steps = ndimage.distance_transform_cdt(labels[box] != label, "taxicab")
        steps[known[box]] = 0
        is_deep = (steps == 5) | (steps == 6)
        near, deep = light[box][steps == 2], light[box][is_deep]
        if near.size < _LEAST_LIT or not deep.size or np.ptp(near) == 0:
            continue
        # Faint light that was rounded down to zero ends abruptly too, but at the least value.
        is_faint = np.median(near) <= 2 * np.min(light[box], where=light[box] > 0, initial=np.inf)
        # The corners of a rotated image are as large as each other, and are no such gaps.
        gaps = is_fill[box] & (np.abs(sizes[labels[box]] / sizes[label] - 1) > 0.25)
        has_gaps = max(np.mean(near == 0), np.mean(gaps[is_deep])) >= 0.03
        if not (is_faint or has_gaps) and np.median(near) > 0.75 * np.median(deep):
            edge = light[box][steps == 1]
            # Interpolation mixes the blank into the pixels beside it.
            rim = int(edge.mean() < 0.85 * near.mean())
            patch = np.zeros(light.shape, bool)
            patch[box] = (steps <= rim) & ~known[box]
            yield patch


def _listed(name: str, runs: list[tuple[int, int]], origin: int) -> str:
    texts = [
        f"{name} {origin + start}"
        if stop == start + 1
        else f"{name}s {origin + start} to {origin + stop - 1}"
        for start, stop in runs
    ]
    if len(texts) > _MOST_LISTED:
        texts[_MOST_LISTED:] = [f"{len(texts) - _MOST_LISTED} more runs of {name}s"]
    return ", ".join(texts)
