"""The frames that lie around one in time, within its `time_window`."""

from napari_smre.imaging.notes import Kind, Note
from napari_smre.pipeline.stack.frames import Index, Stack

TIME = "T"


def neighbours_of(stack: Stack, position: Index) -> dict[int, Index]:
    """Their positions in the grid, by lag. At either end the window is moved, and not cut."""
    if (axis := _time_axis(stack)) is None:
        return {}
    now, length = position[axis], stack.grid[axis]
    count = min(stack.settings.time_window, length)
    first = min(max(now - count // 2, 0), length - count)
    return {
        time - now: (*position[:axis], time, *position[axis + 1 :])
        for time in range(first, first + count)
        if time != now
    }


def time_notes(stack: Stack) -> tuple[Note, ...]:
    """What became of a window of more than one frame."""
    if (window := stack.settings.time_window) == 1:
        return ()
    if (axis := _time_axis(stack)) is None:
        return (Note(Kind.NO_TIME_AXIS),)
    return (Note(Kind.POOLED, count=min(window, stack.grid[axis])),)


def _time_axis(stack: Stack) -> int | None:
    """Its place in the grid, if it has several frames."""
    in_grid = stack.order[len(stack.layout.channels) :][: len(stack.grid)]
    letters = "".join(stack.layout.axes[axis] for axis in in_grid)
    return letters.index(TIME) if TIME in letters and stack.grid[letters.index(TIME)] > 1 else None
