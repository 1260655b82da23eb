import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_smre.imaging.smoothing import gaussian, without_dips


@pytest.mark.parametrize("shape", [(7,), (1, 30), (30, 1), (400, 300), (3, 9, 14)])
def test_it_is_scipys_filter(shape):
    rng = np.random.default_rng(0)
    field, sigmas = rng.random(shape), rng.uniform(0.1, 4, len(shape))
    expected = gaussian_filter(field, sigmas, truncate=3)
    np.testing.assert_allclose(gaussian(field, sigmas), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(4000,), (90, 70), (12, 30, 30)])
def test_dips_are_filled_with_light_from_around_them(shape):
    field = np.random.default_rng(0).normal(0.3, 1, shape)
    filled = without_dips(field, np.full(len(shape), 2.0))
    assert filled.min() == 0 and filled.sum() == pytest.approx(field.sum(), rel=0.01)
    assert np.array_equal(without_dips(filled, np.ones(len(shape))), filled)
