"""What counts as smooth: one objective to a class and a file."""

from napari_smre.imaging.objectives.adaptive import Adaptive
from napari_smre.imaging.objectives.base import Objective
from napari_smre.imaging.objectives.huber import Huber
from napari_smre.imaging.objectives.quadratic import Quadratic
from napari_smre.imaging.objectives.total_variation import TotalVariation

OBJECTIVES: dict[str, type[Objective]] = {
    "adaptive": Adaptive,
    "quadratic": Quadratic,
    "huber": Huber,
    "tv": TotalVariation,
}
