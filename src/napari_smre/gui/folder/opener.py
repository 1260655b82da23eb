"""Opening the raw images and results of a batch's rows."""

from pathlib import Path

from napari.layers import Layer
from napari.viewer import ViewerModel

from napari_smre.batch.summary import Row
from napari_smre.gui.record import source_of


class Opener:
    """Closes what it opened for earlier rows, unless the user has worked on that."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._opened: list[Layer] = []

    def show(self, rows: list[Row]) -> None:
        layers = self._viewer.layers
        wanted = {Path(name).resolve() for row in rows for name in (row.input, row.output) if name}
        self._close([x for x in self._opened if x in layers and _file_of(x) not in wanted])
        self._opened = [layer for layer in self._opened if layer in layers]
        shown: list[Layer] = []
        for row in rows:
            raws = self._layers_of(row.input)
            results = self._layers_of(row.output) if row.output else []
            own = [x for x in raws if any(source_of(result, [x]) for result in results)]
            shown += [*(own or raws), *results]
        layers.move_multiple([layers.index(x) for x in dict.fromkeys(shown)], len(layers))
        results = [layer for layer in shown if source_of(layer, shown)]
        layers.selection.clear()
        layers.selection.update(results if rows[1:] else shown[-1:])
        self._viewer.reset_view()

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
        for layer in stale:
            if _file_of(layer) not in in_use:
                layers.remove(layer)


def _file_of(layer: Layer) -> Path | None:
    return Path(layer.source.path).resolve() if layer.source.path else None
