"""What the widget asks of the pipeline: a whole image, or a preview of a part."""

from dataclasses import dataclass, replace

import numpy as np

from napari_smre.gui.record import TIME_STEP, Record
from napari_smre.gui.source import Bounds, Source, box_shape, slices
from napari_smre.imaging.notes import Note
from napari_smre.io.image_file import ImageFile
from napari_smre.pipeline.adapters import map_image, map_progress
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import Progress, Result, Run, Status
from napari_smre.pipeline.settings import Settings


@dataclass(frozen=True, eq=False)
class Request:
    """Restore ``box``, a part of one slice, and then everything unless this is a preview.

    ``notes`` are what only the form knows, and join those of the result.
    """

    source: Source
    settings: Settings
    box: Bounds
    is_preview: bool = False
    notes: tuple[Note, ...] = ()

    @property
    def is_stack(self) -> bool:
        return self.source.is_stack and not self.is_preview

    def record(self, frame: Result) -> Record:
        """A picture that this request gave, with all that is needed to describe and save it."""
        source = self.source
        part = None if frame.image.shape == source.shape else self.box
        raw = ImageFile(
            source.data,
            source.axes,
            name=source.layer.name,
            channel_names=source.channel_names,
            position={} if part else source.layer.metadata.get("smre_position", {}),
            time_step=source.layer.metadata.get(TIME_STEP),
        )
        if missing := [note for note in self.notes if note not in frame.notes]:
            frame = replace(frame, notes=(*missing, *frame.notes))
        return Record(frame, self.settings, raw, source.axes, part)


def restore_region(request: Request, preview: Preview) -> Run[Result]:
    """Restore the box alone. Its frames keep all of the source's axes."""
    part = preview.run(request.settings, *request.source.split(request.box))
    return map_image(part, lambda image: image.reshape(box_shape(request.box)))


def restore_all(request: Request, preview: Preview) -> Run[Result]:
    """Restore everything. Of a stack, the slice on screen comes first."""
    source = request.source
    everything = run(source.data, request.settings)
    if not source.is_stack or source.is_colour:
        return (yield from everything)
    try:
        part = restore_region(request, preview)
    except ValueError:  # Too large for one piece: the tiles show as they finish.
        return (yield from everything)

    def of_first(progress: Progress) -> Progress:
        stage = "This slice first" if progress.iteration else progress.stage
        return replace(progress, stage=stage, fraction=0)

    first = yield from map_progress(part, of_first)
    so_far = replace(first, status=Status.STOPPED, message="Stopped after the slice on screen.")

    def with_a_picture(progress: Progress) -> Progress:
        return replace(progress, snapshot=progress.snapshot or (lambda: so_far))

    def with_first(image: np.ndarray) -> np.ndarray:
        # Slices that are not finished are zero.
        if not (place := image[slices(request.box)]).any():
            place[...] = first.image
        return image

    return (yield from map_progress(map_image(everything, with_first), with_a_picture))
