import numpy as np
import pytest

from napari_smre.imaging.noise import Poisson
from napari_smre.pipeline.result import HISTORY_DTYPE, Result, Status


@pytest.fixture
def make_result():
    """A result to save, without the wait for a restoration."""

    def make(image, **changes):
        values = {
            "status": Status.CONVERGED,
            "message": "Converged.",
            "error": 0.008,
            "error_counts": 0.05,
            "error_is_bound": False,
            "violation": 0.0,
            "iterations": 2,
            "noise": Poisson(2.0, 100.0),
            "fit": 3.5,
            "q": 5.25,
            "notes": (),
            "history": np.array(
                [(1, 0.5, np.nan, np.nan, 1.0), (2, 0.25, 0.5, 0.008, 0.0)], HISTORY_DTYPE
            ),
        }
        return Result(image=image, **values | changes)

    return make
