import numpy as np
import pytest
from scipy.ndimage import convolve

from napari_smre.imaging.convolution import convolve_even, quadrant_of
from napari_smre.imaging.grid import Grid


def even_kernel(rng, shape):
    kernel = rng.random(shape)
    kernel += kernel[::-1]
    return (kernel + kernel[:, ::-1]) / (2 * kernel.sum())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "sides"),
    [((4, 4), (3, 3)), ((18, 32), (17, 9)), ((30, 33), (5, 25)), ((350, 301), (11, 11))],
)
def test_it_is_scipys_circular_convolution(shape, sides, dtype):
    rng = np.random.default_rng(0)
    field, kernel = rng.normal(size=shape).astype(dtype), even_kernel(rng, sides)
    found = convolve_even(field, quadrant_of(kernel, np.dtype(dtype)))
    expected = convolve(field.astype(float), kernel, mode="wrap")
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("sides", [(7, 5), (41, 41), (1, 9)])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_grid_blurs_alike_whichever_way_it_takes(sides, is_even):
    rng = np.random.default_rng(1)
    kernel = even_kernel(rng, sides) if is_even else rng.random(sides)
    grid = Grid((20, 23), kernel, "float64")
    field = rng.random(grid.shape)
    for found, used in (grid.blur(field), kernel), (grid.blur_adjoint(field), np.flip(kernel)):
        np.testing.assert_allclose(found, convolve(field, used, mode="wrap"), rtol=1e-10)
