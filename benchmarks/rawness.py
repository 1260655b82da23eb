"""How often measurements refuse restored pictures, and raw images.

python benchmarks/rawness.py [--data FOLDER]

The specimens are not those that the network was fitted on, and it saw no real image.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_table
from regions import blurred
from scipy import ndimage, signal

import napari_smre as smre
from napari_smre.imaging.measures.rawness import seems_restored
from napari_smre.imaging.specimens import KINDS, simulate
from napari_smre.io.reading import read_images

rng = np.random.default_rng(3000)
SIDE = 112
DETECTED = {
    "Counts": lambda raw: raw,
    "A camera": lambda raw: np.rint(rng.normal(2 * raw + 100, 3)),
    "Under a floor": lambda raw: np.where(raw < 4, 0, raw),
    "Flat-fielded": lambda raw: raw * np.linspace(1, 4, raw.shape[1]),
    "A slow detector": lambda raw: signal.lfilter([0.5], [1, -0.5], raw),
    "Shifted by half a pixel": lambda raw: ndimage.shift(raw, 0.5, order=1),
    "Rotated": lambda raw: ndimage.rotate(raw, 17),
    "Smoothed by 0.7 px": lambda raw: ndimage.gaussian_filter(raw, 0.7),
    "Smoothed by 1 px": lambda raw: ndimage.gaussian_filter(raw, 1.0),
}
STORED = {
    "As floats": lambda picture: picture,
    "A crop of 48²": lambda picture: picture[30:78, 30:78],
    "Whole photons": np.floor,
    "8 bits": lambda picture: np.rint(255 * picture / picture.max()),
    "16 bits": lambda picture: np.rint(65535 * picture / picture.max()),
}


def simulated() -> Iterator[tuple[np.ndarray, smre.StedPSF]]:
    for seed in range(48):
        psf = rng.choice([smre.StedPSF, smre.GaussianPSF])(rng.uniform(2.2, 5), unit="px")
        peak, background = 5 * 600 ** rng.random(), rng.choice([0, 0.2, 2, 10])
        kind, kernel = list(KINDS)[seed % len(KINDS)], psf.sample((SIDE, SIDE)).kernel
        yield simulate(kind, (SIDE, SIDE), kernel, peak, background, seed)[0].astype(float), psf


def pictures(raw: np.ndarray, psf: smre.StedPSF) -> Iterator[tuple[str, np.ndarray]]:
    yield "The default", smre.restore(raw, psf).image.astype(float)
    estimate = np.full(raw.shape, raw.mean())
    for step in range(1, 51):
        estimate = estimate * blurred(raw / blurred(estimate, psf), psf)
        if step in (10, 50):
            yield f"Richardson-Lucy, {step} steps", estimate


def real(folder: Path) -> Iterator[np.ndarray]:
    """Every image of every file, as planes. A measured PSF is no raw image."""
    for path in sorted(folder.glob("*/*.*")):
        if path.name not in ("psf.tif", "dummy_4channel.msr"):
            for image in read_images(path):
                yield np.asarray(image.data, float).reshape(-1, *image.data.shape[-2:])


def crop(planes: np.ndarray, side: int, depth: int = 1) -> np.ndarray:
    """Around a pixel that is chosen by its light, so that few crops are empty."""
    light = (planes - planes.min()).ravel()
    place = np.unravel_index(
        np.searchsorted(light.cumsum(), rng.random() * light.sum()), planes.shape
    )
    sides = np.minimum([depth, side, side], planes.shape)
    first = np.clip(place - sides // 2, 0, planes.shape - sides)
    return planes[tuple(map(slice, first, first + sides))].squeeze()


def binned(image: np.ndarray) -> np.ndarray:
    return (image[:-1:2] + image[1::2])[:, :-1:2] + (image[:-1:2] + image[1::2])[:, 1::2]


def main(folder: Path | None) -> None:
    raws, restored, sources = defaultdict(list), defaultdict(list), list(simulated())
    for raw, _ in sources:
        for name, detect in DETECTED.items():
            raws[name].append(detect(raw))
    for planes in real(folder) if folder else ():
        for side in (32, 64, 256) * 4:
            raws[f"Real, {side}²"].append(crop(planes, side))
            if side == 64:
                raws["Real, binned 2×2"].append(binned(crop(planes, 128)))
                raws["Real, smoothed by 0.6 px"].append(
                    ndimage.gaussian_filter(crop(planes, 128), 0.6)
                )
                raws["Real, 8 planes of 48²"] += [crop(planes, 48, 8)] * (len(planes) > 7)
        if min(planes.shape[1:]) >= SIDE:
            sources.append((crop(planes, SIDE) % 32768, smre.StedPSF(3.5, unit="px")))
    rows = [
        [name, len(images), *(sum(seems_restored([i], given) for i in images) for given in (0, 1))]
        for name, images in raws.items()
    ]
    print_table(["Raw", "Images", "Refused", "With the noise given"], rows)
    for raw, psf in sources:
        for name, picture in pictures(raw, psf):
            restored[name].append([seems_restored([store(picture)]) for store in STORED.values()])
    rows = [[name, len(r), *(f"{s:.0%}" for s in np.mean(r, 0))] for name, r in restored.items()]
    print_table(["Restored", "Images", *STORED], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real files")
    main(parser.parse_args().data)
