"""Saving results, histories, charts and settings, and loading settings."""

from collections.abc import Callable
from functools import partial
from inspect import isgeneratorfunction
from pathlib import Path

from napari.layers import Layer
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox

from napari_smre.gui.context import Context
from napari_smre.gui.form.transfer import notes_on, settings_for_files, take_loaded
from napari_smre.gui.joined import methods_of
from napari_smre.gui.record import RECORD, Record, source_of
from napari_smre.gui.view.wording import shortened
from napari_smre.gui.writer import write_channels, write_layer
from napari_smre.io.names import safe_stem
from napari_smre.io.protection import Inputs
from napari_smre.io.result_file import save_history
from napari_smre.io.settings_file import load_with_notes, save_settings

# The kinds of file on offer, each with its suffixes.
Kinds = dict[str, tuple[str, ...]]
PICTURES: Kinds = {"PNG": (".png",), "SVG": (".svg",), "PDF": (".pdf",)}
TABLE: Kinds = {"CSV": (".csv",)}


class Export:
    """Each method asks for its file. Those on results take the selected one, else the latest."""

    def __init__(self, context: Context) -> None:
        self._context, self._layers, self._status = context, context.layers, context.status
        self._folder: Path | None = None

    def save_result(self, bits: int = 32) -> None:
        """With the results of the image's other channels, in one file."""
        layer = self._layers.chosen_layer()
        results = self._layers.with_channels(layer)
        # A run that is still going puts its next record into the layer's own metadata.
        states = [
            (x.data, x.as_layer_data_tuple()[1] | {"metadata": dict(x.metadata)}) for x in results
        ]
        kinds: Kinds = {"OME-TIFF": (".ome.tif", ".ome.tiff")}
        if results[1:]:
            name, names = self._layers.names_of(results)
            write = partial(write_channels, layers=states, names=names, bits=bits)
            self.save(layer, f"{len(names)} channels", kinds, write, stem=f"{name} SMRE")
        else:
            write = partial(write_layer, data=layer.data, meta=states[0][1], bits=bits)
            self.save(layer, "result", kinds, write, stem=layer.name)

    def save_history(self) -> None:
        layer = self._layers.chosen_layer()
        history = _with_history(layer).result.history
        self.save(layer, "history", TABLE, partial(save_history, history=history))

    def save_chart(self) -> None:
        from napari_smre.gui.view.paper import Sheet, save_sheet

        layer = self._layers.chosen_layer()
        sheet = Sheet(charted=_with_history(layer))
        self.save(layer, "chart", PICTURES, partial(save_sheet, sheet=sheet))

    def save_settings(self) -> None:
        form = self._context.form
        is_guess = bool(notes_on(form, form.channels))
        write = partial(save_settings, settings=settings_for_files(form), is_fwhm_guessed=is_guess)
        self.save(form.image.layer, "settings", {"JSON": (".json",)}, write)

    def load_settings(self) -> None:
        form, kinds = self._context.form, "Settings or a saved result (*.json *.tif *.tiff)"
        name, _ = QFileDialog.getOpenFileName(
            self._context.dock, "Load settings", str(self._start(form.image.layer)), kinds
        )
        if name:
            notes = take_loaded(form, load_with_notes(Path(name)))
            self._status.say(f"Loaded the settings of {Path(name).name}.", *notes, notes=len(notes))

    def copy_methods(self, measured: str = "") -> None:
        """Of all selected results. ``measured`` says how the current table was made."""
        selection, images = self._context.viewer.layers.selection, []
        pictures = self._layers.pictures() if self._layers.results() or not measured else []
        for number, results in enumerate(pictures):
            if not number or any(layer in selection for layer in results):
                name, names = self._layers.names_of(results)
                images.append((name, [layer.metadata[RECORD] for layer in results], names))
        text = methods_of(images, measured)
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        named = [shortened(name) for name, _, _ in images] or ["the measurement"]
        what = f"{len(named)} images" if named[1:] else named[0]
        copied = f"Copied the methods of {what}."
        self._status.say(copied, text, brief=copied)

    def save(
        self,
        layer: Layer | None,
        what: str,
        kinds: Kinds,
        write: Callable[..., object],
        stem: str = "",
    ) -> bool:
        """Ask for a file, and ``write(path, overwrite=...)`` it. False if the user cancels."""
        stem = stem or (f"{layer.name} {what}" if layer else what)
        filters = {f"{kind} (*{suffixes[0]})": suffixes[0] for kind, suffixes in kinds.items()}
        usual = next(iter(filters.values()))
        suggestion = self._start(layer) / (safe_stem(stem) + usual)
        dock = self._context.dock
        name, kind = QFileDialog.getSaveFileName(
            dock, f"Save the {what}", str(suggestion), ";;".join(filters)
        )
        if not name:
            return False
        has_suffix = any(name.lower().endswith(suffixes) for suffixes in kinds.values())
        path = Path(name if has_suffix else name + filters.get(kind, usual))
        # The dialog asked about the name as typed, not about the one with a suffix added.
        if not has_suffix and path.exists():
            answer = QMessageBox.question(dock, "Replace?", f"Replace the {what} file?")
            if answer != QMessageBox.StandardButton.Yes:
                return False
        Inputs(self._context.read_files()).check(path)
        self._folder = path.parent
        work = partial(write, path, overwrite=path.exists())

        def report(_: object) -> None:
            self._status.say(
                f"Saved the {what} as {path}", brief=f"Saved the {what} as\n{path.name}"
            )

        if isgeneratorfunction(write):  # Only that can be stopped.
            self._context.tasks.work(f"Saving {path.name}", work, report)
        else:
            self._status.working(f"Saving {path.name}…")
            self._context.tasks.submit(work, report)
        return True

    def _start(self, layer: Layer | None) -> Path:
        raw = source_of(layer, self._context.viewer.layers) or layer
        beside_image = Path(raw.source.path).parent if raw and raw.source.path else None
        return self._folder or beside_image or Path.cwd()


def _with_history(layer: Layer) -> Record:
    record: Record = layer.metadata[RECORD]
    if not record.result.history.size:
        cause = "A result's file does not hold one" if record.release else "No iteration has run"
        raise ValueError(f"{layer.name} has no history. {cause}: run it again.")
    return record
