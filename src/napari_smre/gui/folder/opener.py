"""Opening the raw images and results of a batch's rows."""

from pathlib import Path

from napari.layers import Image, Layer
from napari.viewer import ViewerModel
from qtpy.QtWidgets import QApplication

from napari_smre.batch.summary import Row
from napari_smre.gui.record import role_of, source_of
from napari_smre.gui.source.region import fit_view


class Opener:
    """Closes what it opened for earlier rows, unless the user has worked on that."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._opened: list[Layer] = []

    def show(self, rows: list[Row]) -> None:
        """Open them all, and show the last alone: a larger image would stick out behind it."""
        layers = self._viewer.layers
        wanted = {Path(name).resolve() for row in rows for name in (row.input, row.output) if name}
        self._close([x for x in self._opened if x in layers and _file_of(x) not in wanted])
        self._opened = [layer for layer in self._opened if layer in layers]
        selected: list[Layer] = []
        for row in rows:
            # The result first, as a raw file with no pixel size takes the result's.
            results = self._layers_of(row.output) if row.output else []
            raws = self._layers_of(row.input)
            own = [x for x in raws if any(source_of(result, [x]) for result in results)]
            shown = [*(own or raws), *results]
            layers.move_multiple([layers.index(x) for x in shown], len(layers))
            selected += results if rows[1:] else shown[-1:]
        for layer in layers:
            if isinstance(layer, Image) or (role_of(layer) and not source_of(layer, shown)):
                layer.visible = layer in shown
        layers.selection.clear()
        layers.selection.update(selected)
        fit_view(self._viewer, shown[-1])

    def _layers_of(self, name: str) -> list[Layer]:
        path = Path(name).resolve()
        if found := [layer for layer in self._viewer.layers if _file_of(layer) == path]:
            return found
        self._opened += (found := self._viewer.open(name, plugin="napari-smre"))
        return found

    def forget_results(self, rows: list[Row]) -> None:
        """Close the layers of files that have just been written anew."""
        written = {Path(row.output).resolve() for row in rows if row.output}
        self._close(
            [x for x in self._opened if x in self._viewer.layers and _file_of(x) in written]
        )

    def _close(self, stale: list[Layer]) -> None:
        layers = self._viewer.layers
        in_use = {
            _file_of(raw) for x in layers if x not in self._opened if (raw := source_of(x, layers))
        }
        # napari collects garbage after every removal, or else once.
        with layers.batched_update():
            for layer in stale:
                if _file_of(layer) not in in_use:
                    layers.remove(layer)
        # napari can crash in OpenGL if a hidden layer is added before it has drawn again.
        QApplication.processEvents()


def _file_of(layer: Layer) -> Path | None:
    return Path(layer.source.path).resolve() if layer.source.path else None
