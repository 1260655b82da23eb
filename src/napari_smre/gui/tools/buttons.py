"""Which tools there are, and under which tab."""

from functools import partial

from napari_smre.gui.context import Context
from napari_smre.gui.export import TABLE, Export
from napari_smre.gui.folder.dialog import FolderDialog
from napari_smre.gui.tools.check import Checker
from napari_smre.gui.tools.colours import TwoColours
from napari_smre.gui.tools.compare import Comparison
from napari_smre.gui.tools.measurement import Measurement
from napari_smre.gui.tools.objects import measure_objects
from napari_smre.gui.tools.outline import Outliner
from napari_smre.gui.tools.profile import PROFILE_METHODS, ProfilePlot
from napari_smre.gui.tools.regions import measure_drawn
from napari_smre.gui.tools.sweep import Sweep
from napari_smre.gui.tools.toolbox import Toolbox
from napari_smre.gui.tools.uncertainty import show_uncertainty
from napari_smre.gui.view.wording import CALIBRATED


class ToolButtons(Toolbox):
    def __init__(
        self, context: Context, export: Export, checker: Checker, profile: ProfilePlot
    ) -> None:
        super().__init__(context)
        self._export, self._profile, self._outliner = export, profile, Outliner(context)
        self.folder: FolderDialog | None = None
        self.measurement = Measurement(context, export)
        self._add_restoring()
        self._add_judging(checker)
        self._add_measuring()
        self._add_exporting()

    def close_tools(self) -> None:
        self._profile.stop()
        self.measurement.stop()
        self.open(None)
        if self.folder is not None:
            self.folder.halt()
            self.folder.close()

    def _add_restoring(self) -> None:
        self.sweep_menu = self.add_menu(
            "Restore",
            "Sweep",
            "Show the part in view at six values of a setting.",
            {name: partial(self._sweep, name) for name in ("q", "FWHM")},
        )
        self.add(
            "Restore", "Keep", "Freeze the result as a layer of its own, to compare.", self._keep
        )
        self.add(
            "Restore",
            "Restore folder…",
            "Run these settings over a folder of files, in the background.",
            self._show_folder,
        )

    def _add_judging(self, checker: Checker) -> None:
        self.add(
            "Judge",
            "Uncertainty",
            "Add each pixel's 95% error bar as a layer, and the lower bound as a picture of what "
            f"is surely there. {CALIBRATED}",
            partial(show_uncertainty, self._context),
        )
        self.add(
            "Judge",
            "Evidence",
            "Outline the features that the raw data support at the stated confidence, each in "
            "the colour of its finest scale.",
            self._outliner.outline,
        )
        self.check_menu = self.add_menu(
            "Judge",
            "Check",
            "Show where a restoration, ours or any other layer, contradicts the raw image once "
            "it is blurred by the PSF. Adds a residual layer, in standard deviations.",
            {},
        )
        self.check_menu.aboutToShow.connect(lambda: checker.fill(self.check_menu))
        self.add(
            "Judge",
            "Compare",
            "Raw against restored, or two results or images, for the part in view.",
            lambda: self.open(Comparison(self._context)),
        )

    def _add_measuring(self) -> None:
        tools = self._context, self.measurement
        self.add(
            "Measure",
            "Objects",
            "Find spots and clusters in the raw image, with their position, light and size. Adds a "
            "Points layer whose features are the table.",
            partial(measure_objects, *tools),
        )
        self.add(
            "Measure",
            "Regions",
            "Measure the light in every label or shape of the selected layer, as you edit them.",
            partial(measure_drawn, *tools),
        )
        self.add(
            "Measure",
            "Colours",
            "How close the objects of two channels lie, against chance, and the channels' shift.",
            lambda: self.open(TwoColours(*tools)),
        )
        self._line = self.add(
            "Measure",
            "Profile",
            "Measure a width, a distance or a period along the lines and paths that you draw.",
            self._toggle_profile,
        )
        self._line.setCheckable(True)
        self._profile.switched.connect(self._show_profile)
        self._context.plots.changed.connect(self._leave_profile)

    def _add_exporting(self) -> None:
        export = self._export
        self.save_menu = self.add_menu(
            "Export",
            "Save",
            "Save the selected result, a table or the settings.",
            {
                "Result as OME-TIFF…": export.save_result,
                "Result in 16 bits…": partial(export.save_result, 16),
                "Figure as PNG, SVG or PDF…": self._figure,
                "Movie as video or strip…": partial(self._figure, as_movie=True),
                "Table of objects or regions as CSV…": self.measurement.save,
                "Profiles as CSV…": partial(self._save_lines, "profiles", with_curves=True),
                "Line measurements as CSV…": partial(self._save_lines, "lines", with_curves=False),
                "Convergence history as CSV…": export.save_history,
                "Chart as PNG, SVG or PDF…": export.save_chart,
                "Settings…": export.save_settings,
            },
        )
        self.add(
            "Export",
            "Copy methods",
            "Copy a paragraph for a paper, with the citation.",
            self._copy_methods,
        )

    def _show_folder(self) -> None:
        # It stays beside the other dialogs, and keeps its table.
        self.folder = self.folder or FolderDialog(self._context)
        self.folder.show()
        self.folder.raise_()

    def _copy_methods(self) -> None:
        answer = self.measurement.current
        profiles = PROFILE_METHODS if self._profile.shown else ""
        self._export.copy_methods(f"{answer.methods if answer else ''} {profiles}".strip())

    def _sweep(self, name: str) -> None:
        self.open(Sweep(self._context, name))

    def _figure(self, *, as_movie: bool = False) -> None:
        # matplotlib takes half a second to load, and most sittings make no figure.
        from napari_smre.gui.tools.figure import FigureDialog

        self.open(
            FigureDialog(
                self._context, self._export, self._outliner, self._profile, as_movie=as_movie
            )
        )

    def _toggle_profile(self) -> None:
        is_wanted = self._line.isChecked()
        self._profile.stop()
        if is_wanted:
            self._profile.start()

    def _show_profile(self, is_on: bool) -> None:
        self._line.setChecked(is_on)
        if is_on:
            self._context.plots.take(self._profile, outlasts_runs=True)
        else:
            self._context.plots.release(self._profile)

    def _leave_profile(self, shown: object) -> None:
        if shown is not self._profile and self._line.isChecked():
            self._profile.stop()

    def _save_lines(self, what: str, *, with_curves: bool) -> None:
        write = self._profile.table(with_curves)
        self._export.save(self._context.form.image.layer, what, TABLE, write)

    def _keep(self) -> None:
        kept = self._context.layers.keep()
        self._context.status.say(f"Kept as the layer {kept.name}, just below the result.")
