"""Random specimens in one to three dimensions, from points, curves, sheets, bodies and textures.

They share no code with benchmarks/gallery.py, on which the result is judged. Every size, density
and contrast varies widely, so that no particular structure is learned as the expected one.
"""

import math

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import expit


def between(rng, low, high, size=None):
    """Log-uniform."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


class Painter:
    """Lengths are in pixels of the finest axis, times `zoom`. `spacing` has each axis's pixel."""

    def __init__(self, rng, shape, spacing, zoom, blur):
        self.rng, self.shape, self.ndim = rng, tuple(shape), len(shape)
        self.pixel, self.blur = np.asarray(spacing) / zoom, blur
        self.sides = self.pixel * shape
        axes = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
        self.waves = np.stack(np.meshgrid(*map(np.divide, axes, self.pixel), indexing="ij"), -1)
        self.waves = (2 * np.pi * self.waves).astype(np.float32)

    def between(self, low, high, size=None):
        return between(self.rng, low, high, size)

    def chance(self, share):
        return self.rng.random() < share

    def directions(self, *size):
        vectors = self.rng.normal(size=(*size, self.ndim))
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    def field(self, spectrum):
        """Gaussian noise of unit variance with this spectrum, now and then drawn out one way."""
        squares = np.einsum("...i,...i", self.waves, self.waves)
        if self.chance(0.15):
            squares = squares + self.between(1, 12) * (self.waves @ self.directions()) ** 2
        amplitude = spectrum(np.sqrt(squares))
        amplitude.flat[0] = 0
        noise = self.rng.standard_normal((*squares.shape, 2), np.float32) @ np.array([1, 1j])
        field = scipy.fft.irfftn(noise * (amplitude + 1e-12), self.shape)
        return field / field.std()

    def grain(self, size):
        return self.field(lambda k: np.exp(-0.5 * (k * size) ** 2))

    def scatter(self, gap):
        """Places about `gap` apart. In a volume, about as many lie within reach of each plane."""
        count = np.prod(self.sides) / gap ** min(self.ndim, 2)
        count /= self.between(3, 30) if self.ndim == 3 else 1
        return self.rng.uniform(0, self.sides, (self.rng.poisson(count) + 1, self.ndim))

    def brightness(self, *size):
        spread = self.rng.uniform(1, 2) if self.chance(0.08) else self.rng.uniform(0, 1) ** 2
        return np.exp(spread * self.rng.normal(size=size))

    def splat(self, points, weights):
        weights = np.broadcast_to(weights, points.shape[:-1]).ravel()
        points = points.reshape(-1, self.ndim) / self.pixel
        base, image = np.floor(points).astype(int), np.zeros(math.prod(self.shape))
        for corner in np.ndindex((2,) * self.ndim):
            share = weights * np.prod(1 - np.abs(points - base - corner), axis=1)
            at = np.ravel_multi_index((base + corner).T, self.shape, mode="wrap")
            image += np.bincount(at, share, image.size)
        return image.reshape(self.shape)

    def points(self):
        centres = self.scatter(self.between(3, 35))
        return self.splat(centres, self.brightness(len(centres)))

    def groups(self):
        """Points in clouds, or on shells."""
        size, count = self.between(2, 9), int(self.between(3, 40))
        centres = self.scatter(size * self.between(3, 9))[:, None]
        offsets = self.rng.normal(size=(len(centres), count, self.ndim)) * 0.7
        if self.ndim > 1 and self.chance(0.5):
            count = int(size * self.between(1, 14)) + 2
            offsets = self.directions(len(centres), count * 4 ** (self.ndim - 2))
            if self.ndim == 2:
                angles = np.arange(count) + self.rng.normal(0, self.between(0.05, 1), count)
                angles = angles * 2 * np.pi / count + self.rng.uniform(0, 7, (len(centres), 1))
                offsets = np.stack([np.sin(angles), np.cos(angles)], -1)
        spread = self.between(0.7, 1.4, (len(centres), 1, 1))
        weights = self.brightness(len(centres), 1) * self.brightness(*offsets.shape[:2]) ** 0.6
        return self.splat(centres + size * spread * offsets, weights)

    def curves(self):
        """Short or long, evenly labelled or in patches, now and then in bundles."""
        if self.ndim == 1:
            return self.points()
        rng, length = self.rng, self.between(5, 120) if self.chance(0.45) else 120
        starts = self.scatter(math.sqrt(length * self.between(7, 90)))[:, None]
        size = (len(starts), int(2 * length))
        bends = rng.normal(0, self.between(0.006, 0.16), (*size, self.ndim))
        heading = self.directions(len(starts), 1) + gaussian_filter1d(bends, 6, 1).cumsum(1)
        heading[..., :-2] *= self.between(0.05, 1)
        heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
        paths = starts + heading.cumsum(1) / 2
        patches = gaussian_filter1d(rng.normal(size=size), self.between(2, 30), 1)
        weights = self.brightness(len(starts), 1) * np.exp(
            rng.uniform(0, 0.85) ** 1.5 * patches / patches.std()
        )
        weights *= np.arange(size[1]) < size[1] * rng.uniform(0.3, 1.2, (len(starts), 1))
        if self.chance(0.2):
            weights *= rng.poisson(self.between(0.08, 2), size)
        image = self.splat(paths, weights)
        for _ in range(rng.integers(1, 5) if self.chance(0.15) else 0):
            paths = paths + self.directions(len(starts), 1) * self.between(3, 10)
            image += self.splat(paths, weights)
        return image

    def sheets(self):
        field = self.grain(self.between(3, 16))
        slope = np.sqrt(sum(np.gradient(field, axis=a) ** 2 for a in range(self.ndim))) + 1e-9
        distance = (field - self.rng.uniform(-1, 1)) / slope
        return np.exp(-0.5 * (distance / self.between(0.5, 1.2)) ** 2) * self.mottle()

    def region(self, size, edge):
        field = self.grain(size)
        return expit((field - self.rng.uniform(-1, 1.5)) * size / edge)

    def bodies(self):
        size = self.between(2.5, 14)
        image = self.region(size, self.between(0.1, 0.8) ** 1.5 + 0.1)
        if self.chance(0.3):
            image = image * self.between(0.3, 2) + self.region(size, 0.2)
        return image * self.mottle()

    def mottle(self):
        fine, coarse = self.grain(self.between(1, 3)), self.grain(self.between(4, 14))
        return np.exp(0.45 * self.rng.random() ** 2 * fine + 0.4 * self.rng.random() * coarse)

    def texture(self):
        power = self.rng.uniform(0.2, 0.9) + self.ndim / 2 - 0.3
        if self.chance(0.6):
            field = self.field(lambda k: (k + 0.04) ** -power)
        else:
            field = self.grain(self.between(0.8, 6))
        return np.exp(self.rng.uniform(0.1, 0.9) * field)

    def stripes(self):
        places = np.moveaxis(np.indices(self.shape), 0, -1) * self.pixel
        phase = places @ self.directions() * 2 * np.pi / self.between(6, 18)
        wave = np.cos(phase + self.between(0.7, 5) * self.grain(self.between(7, 20)))
        inside = self.region(self.between(4, 12), 0.4)
        return np.exp(self.between(0.3, 4) * wave) * inside * self.mottle()

    def rows(self):
        """Points, or short dashes, at even steps along nearly straight paths."""
        rng, step, count = self.rng, self.between(6, 16), int(self.between(4, 14))
        starts = self.scatter(math.sqrt(step * count * self.between(20, 90)))[:, None]
        turns = rng.normal(0, self.between(0.02, 0.15), (len(starts), count, self.ndim))
        heading = self.directions(len(starts), 1) + turns.cumsum(1)
        heading[..., :-2] *= self.between(0.05, 1)
        heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
        across = self.directions(len(starts), 1)
        across = across - heading * np.sum(across * heading, -1, keepdims=True)
        across /= np.linalg.norm(across, axis=-1, keepdims=True) + 1e-9
        across *= rng.uniform(0, 10) * self.between(0.6, 1.3, (len(starts), 1, 1))
        dashes = np.linspace(-1, 1, 48)[:, None] * across[:, :, None]
        weights = self.brightness(len(starts), 1, 1) * self.brightness(len(starts), count, 1) ** 0.5
        points = (starts + step * heading.cumsum(1))[:, :, None] + dashes
        return self.splat(points, weights) * self.mottle()

    def haze(self):
        return np.exp(self.rng.uniform(0, 0.6) * self.grain(self.between(6, 30)))

    def labelled(self, density):
        """Single dyes of unequal brightness at this density, as in real, speckled specimens."""
        typical = np.sum(density**2) / (density.sum() + 1e-12) + 1e-12
        dyes = self.rng.poisson(density.clip(0) / typical * self.between(0.1, 10))
        return self.rng.gamma(2 * dyes)

    def layer(self):
        shares = {
            self.points: 14,
            self.groups: 13,
            self.curves: 19,
            self.sheets: 8,
            self.bodies: 15,
            self.texture: 13,
            self.stripes: 5,
            self.rows: 6,
            self.haze: 7,
        }
        image = list(shares)[self.rng.choice(len(shares), p=np.divide([*shares.values()], 100))]()
        if self.chance(0.15):
            image = gaussian_filter(image, self.between(0.6, 2) / self.pixel, mode="wrap")
        if self.chance(0.25):
            image = image * self.region(self.between(7, 25), self.between(0.3, 3))
        if self.chance(0.2):
            image = self.labelled(image)
        image = gaussian_filter(image, self.blur, mode="wrap")
        return image / (image.max() + 1e-12)

    def specimen(self):
        """It wraps around, so that it goes on beyond any part of it."""
        image = self.layer()
        while self.chance(0.35):
            image = image + self.between(0.02 if self.chance(0.3) else 0.15, 1) * self.layer()
        if self.chance(0.12):
            out_of_focus = gaussian_filter(image, self.between(4, 12) / self.pixel, mode="wrap")
            image += self.between(0.3, 2) * out_of_focus
        return image
