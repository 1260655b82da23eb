"""A movie as a video, with scale bar and time."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from napari_smre.gui.view.montage import Limits, Montage, Panel, shared_extents
from napari_smre.io.atomic import atomic_path
from napari_smre.pipeline.result import Progress, Run

# Of a panel's longer side, in the video's pixels.
_SHORTEST, _LONGEST = 480, 1920
_GAP = 4
_CONTRAST_FRAMES = 12


def save_video(path: Path, montage: Montage, rate: float, *, overwrite: bool) -> Run[None]:
    """Write H.264 at ``rate`` frames a second, a frame at a time. Closing it leaves no file."""
    with atomic_path(path, overwrite=overwrite) as partial:
        pictures = video_frames(montage)
        picture = next(pictures)
        # The partial file's name says nothing of its format.
        options = ["-f", "mp4", "-crf", "15"]
        writer = imageio_ffmpeg.write_frames(
            str(partial),
            picture.size,
            fps=rate,
            quality=None,
            macro_block_size=2,
            ffmpeg_log_level="error",
            output_params=options,
        )
        with closing(writer):
            writer.send(None)
            writer.send(picture.tobytes())
            for number, picture in enumerate(pictures, 1):
                writer.send(picture.tobytes())
                yield Progress(stage="Encoding", fraction=number / montage.frame_count)
        _require_whole(partial, montage.frame_count)


def video_frames(montage: Montage) -> Iterator[Image.Image]:
    """The scenes side by side, with raw above restored, or beside it for a single scene."""
    sample = [panel for frame in montage.spread(_CONTRAST_FRAMES) for panel in montage.at(frame)]
    limits, panels = montage.limits(sample), montage.at(0)
    extents, pixels = shared_extents(panels), max(max(panel.cut.shape) for panel in panels)
    # A whole number of video pixels to each of the image's, where there is room.
    side = min(pixels * -(-_SHORTEST // pixels), _LONGEST)
    sizes = np.maximum(np.rint(extents[:, ::-1] * side / extents.max()), 1).astype(int)
    rows = len(panels) // len(montage.scenes) if montage.scenes[1:] else 1
    cell = sizes.max(axis=0) + _GAP
    whole = cell * (len(panels) // rows, rows) - _GAP
    font = ImageFont.truetype(findfont("DejaVu Sans"), max(side // 26, 12))
    for frame in range(montage.frame_count):
        # H.264 needs even sides.
        canvas = Image.new("RGB", tuple(whole + whole % 2), "white")
        for number, panel in enumerate(montage.at(frame, is_timed=True)):
            corner = cell * divmod(number, rows)
            canvas.paste(_labelled(panel, limits, sizes[number], font), tuple(corner))
        yield canvas


def _labelled(
    panel: Panel, limits: Limits, size: Iterable[int], font: ImageFont.FreeTypeFont
) -> Image.Image:
    width, height = size
    is_enlarged = width >= panel.cut.shape[1]
    resampling = Image.Resampling.NEAREST if is_enlarged else Image.Resampling.BOX
    picture = Image.fromarray(panel.picture(limits)).resize((width, height), resampling)
    pen, margin = ImageDraw.Draw(picture), font.size // 2
    length, text = panel.cut.scale_bar
    right, top = width - margin, height - margin - font.size // 4
    left = right - round(length / panel.cut.extent[1] * width)
    pen.rectangle((left - 1, top - 1, right, height - margin), "white", "black")
    for place, words, anchor in (((margin, margin), panel.title, "la"), ((right, top), text, "rd")):
        pen.text(place, words, "white", font, anchor, stroke_width=1, stroke_fill="black")
    return picture


def _require_whole(path: Path, frame_count: int) -> None:
    """ffmpeg's writer does not report a disk that fills at the end."""
    try:
        is_whole = imageio_ffmpeg.count_frames_and_secs(str(path))[0] == frame_count
    except RuntimeError:
        is_whole = False
    if not is_whole:
        raise OSError("The video was not written in full. Check free space and permissions.")
