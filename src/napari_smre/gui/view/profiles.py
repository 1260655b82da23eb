"""Raw and restored profiles along lines, for the dock, its tables and a figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_smre.imaging.measures.crossing_message import rounded
from napari_smre.io.tables import save_table
from napari_smre.pipeline.profile import LineProfile

RAW_COLOUR, RESTORED_COLOUR = "#3d9bd9", "#e69f00"
_MEASURES = {"fwhm": "Own FWHM", "separation": "Separation", "period": "Period"}


@dataclass(frozen=True, eq=False)
class Profiles:
    """Along one line, whose ends and corners are ``points``, in the source's pixels.

    ``restored`` is NaN outside a preview. Its ``limits`` are the means of the pixels' error bars.
    """

    raw: LineProfile
    points: tuple[tuple[float, ...], ...]
    strip_width: float
    confidence: float
    restored: np.ndarray | None = None
    limits: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """For drawing: above saturated pixels, where it has no end, it is cut off."""
        high = self.raw.high
        top = 1.2 * np.max(high[np.isfinite(high)], initial=np.nanmax(self.raw.values))
        return self.raw.low, np.minimum(high, top)

    @property
    def summary(self) -> str:
        """The line's number in a few words, or nothing."""
        raw = self.raw
        for name, label in _MEASURES.items():
            value, interval = getattr(raw, name), getattr(raw, f"{name}_interval")
            if math.isfinite(interval[1]):
                figure, low, high = rounded(value, interval)
                if math.isnan(value):
                    return f"Not resolved: under {high} {raw.unit}"
                return f"{label} {figure} {raw.unit} ({low} to {high})"
        return ""

    @property
    def curves(self) -> dict[str, np.ndarray]:
        raw, missing = self.raw, np.full(self.raw.distance.size, np.nan)
        low, high = self.limits or (missing, missing)
        return {
            f"distance_{raw.unit}": raw.distance,
            "raw": raw.values,
            "raw_low": raw.low,
            "raw_high": raw.high,
            "restored": missing if self.restored is None else self.restored,
            "restored_low": low,
            "restored_high": high,
        }

    @property
    def figures(self) -> dict[str, object]:
        raw, unit = self.raw, self.raw.unit
        figures: dict[str, object] = {}
        for name in _MEASURES:
            values = getattr(raw, name), *getattr(raw, f"{name}_interval")
            names = (f"{name}{side}_{unit}" for side in ("", "_low", "_high"))
            figures |= zip(names, values, strict=True)
        return figures | {
            "confidence": self.confidence,
            "status": str(raw.status),
            "irregular": raw.irregular,
            f"peaks_{unit}": " ".join(f"{peak:.5g}" for peak in raw.peaks),
            "path_px": " ".join(f"({' '.join(f'{x:.2f}' for x in at)})" for at in self.points),
            "strip_width_px": self.strip_width,
            "message": raw.message,
        }


def save_profiles(
    path: Path, lines: Sequence[Profiles | str], *, with_curves: bool, overwrite: bool
) -> None:
    """A row for each line, or for each of its points with its figures in the first.

    A line that could not be measured is given as the reason, and keeps a row.
    """
    rows: list[dict[str, object]] = []
    for number, line in enumerate(lines, 1):
        if isinstance(line, str):
            rows.append({"line": number, "message": line})
            continue
        curves = line.curves if with_curves else {}
        points = zip(*(curve.tolist() for curve in curves.values()), strict=True)
        own = [dict(zip(curves, point, strict=True)) | {"line": number} for point in points]
        first, *rest = own or [{"line": number}]
        rows += [first | line.figures, *rest]
    fullest = max(rows, key=len)
    header = list(fullest)
    cells = ([row.get(name, "") for name in header] for row in rows)
    save_table(path, header, cells, overwrite=overwrite)
