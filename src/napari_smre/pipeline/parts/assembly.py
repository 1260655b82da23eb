"""Restoring a stack into one array in memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_smre.pipeline.adapters import map_image, map_progress, map_result
from napari_smre.pipeline.frame.solve import solve
from napari_smre.pipeline.parts.plan import Done, Parts, solve_part
from napari_smre.pipeline.result import Progress, Result, Run, pictures_of, with_pictures
from napari_smre.pipeline.stack.frames import Stack


def assemble(stack: Stack, client: Any) -> Run[Result]:
    parts = Parts(stack, always_tile=client is not None, client=client)
    if parts.count > 1 or client is not None:
        return _part_by_part(parts)
    return map_image(
        _single_frame(parts), lambda frame: stack.like_input(frame.reshape(stack.array.shape))
    )


def _single_frame(parts: Parts) -> Run[Result]:
    yield from parts.choose()
    ((channel, choices),) = parts.choices.items()
    acquisition = parts.acquisition
    position = (0,) * len(parts.stack.grid)
    pixels, notes = acquisition.scan.read(channel + position)
    choices = replace(choices, detector=acquisition.channels[channel].detector_at(position))
    solving = solve(pixels, choices.noting(notes))
    return (yield from map_result(solving, lambda result: replace(result, psf=acquisition.psf)))


def _part_by_part(parts: Parts) -> Run[Result]:
    yield from parts.choose()
    stack = parts.stack
    pictures: dict[str, np.ndarray] = {}

    def keep(done: Done) -> None:
        for name, pixels in pictures_of(done.result).items():
            if name not in pictures:
                pictures[name] = np.zeros(stack.layout.shape, pixels.dtype)
                for target, copied in parts.copies():
                    stack.arranged(pictures[name])[target] = copied
            stack.arranged(pictures[name])[done.target] = pixels

    def with_snapshot(progress: Progress) -> Progress:
        if not parts.tally.done:
            return progress
        return replace(progress, snapshot=lambda: with_pictures(parts.result(**pictures), np.copy))

    yield from map_progress(parts.run(solve_part, keep), with_snapshot)
    return parts.result(**pictures)
