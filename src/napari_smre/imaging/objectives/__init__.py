"""What counts as smooth: one objective to a class and a file."""

import hashlib
import inspect
from functools import cache
from pathlib import Path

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


@cache
def method_of(name: str) -> str:
    """An objective's name, its revision, and a digest of any weights that lie beside its code."""
    objective, digest = OBJECTIVES[name], hashlib.sha256()
    weights = sorted(Path(inspect.getfile(objective)).parent.glob("*.npz"))
    for file in weights:
        digest.update(file.read_bytes())
    return f"{name}-{objective.revision}" + (f"-{digest.hexdigest()[:12]}" if weights else "")


def is_current(method: str | None, name: str) -> bool:
    """Whether this objective is still the one that made a result with this `method_of`.

    Files that name no method are of revision 1, and of weights that are no longer in use.
    """
    return (method or f"{name}-1") == method_of(name)
