"""Images of emitters between the pixels, drawn on a finer grid and without the product's PSFs."""

import numpy as np
from scipy import ndimage, spatial

FINE = 5


def sted(y, x, fwhm=3.0):
    squared = (y**2 + x**2) / fwhm**2
    return 2 ** (-0.64 * squared) / (1 + 4 * (2**0.84 - 1) * squared)


def scattered(side, step, rng):
    """Places near a grid, but anywhere within their pixels."""
    places = np.mgrid[step // 2 : side - 6 : step, step // 2 : side - 6 : step].reshape(2, -1).T
    return places + rng.uniform(-0.5, 0.5, places.shape)


def image_of(side, places, light, sigma=0.0, profile=sted, reach=14):
    """The mean photons of Gaussian objects of this sigma."""
    image = np.zeros((side + 2 * reach,) * 2)
    at = (np.arange((2 * reach + 1) * FINE) + 0.5) / FINE - reach - 0.5
    for place, photons in zip(places, np.broadcast_to(light, len(places)), strict=True):
        pixel = np.rint(place).astype(int)
        dy, dx = place - pixel
        fine = ndimage.gaussian_filter(profile(at[:, None] - dy, at - dx), sigma * FINE)
        stamp = fine.reshape(-1, FINE, 2 * reach + 1, FINE).sum((1, 3)) / fine.sum()
        image[tuple(slice(p, p + 2 * reach + 1) for p in pixel)] += photons * stamp
    return image[reach:-reach, reach:-reach]


def matched(table, places, columns=("y", "x"), within=2.0):
    """The rows found at these places, and which places have one."""
    distances, rows = spatial.KDTree(table[list(columns)]).query(places)
    return table.iloc[rows[distances < within]], distances < within


def held(table, column, truth):
    """The share of rows whose 95% interval holds the truth."""
    return np.mean(np.abs(table[column] - truth) <= 1.96 * table[f"{column}_error"])
