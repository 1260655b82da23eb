"""The evidence map, against known specimens. See benchmarks/trust.py."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, photons
from scipy.stats import binom

import napari_smre as smre

Y, X = np.mgrid[-24:24, -24:24]


@pytest.mark.parametrize("mean", [0.2, 3, 100])
@pytest.mark.parametrize("noise", ["counts", "gaussian"])
def test_sloping_fields_seldom_raise_an_alarm(mean, noise):
    rng, field = np.random.default_rng(0), mean * (1 + (X + Y / 2) / 50)
    draws = (
        rng.poisson(field) if noise == "counts" else rng.normal(field, mean**0.5) for _ in range(40)
    )
    assert sum(smre.evidence_map(draw, PSF).max() > 1 for draw in draws) <= binom.ppf(
        0.99, 40, 0.05
    )


@pytest.mark.parametrize(("shape", "light"), [((48, 48), 120), ((16, 32, 32), 300)])
def test_a_faint_spot_is_found_in_its_place(shape, light):
    truth, middle = np.full(shape, 2.0), tuple(side // 2 for side in shape)
    truth[middle] += light
    maps = [
        smre.evidence_map(photons(truth, seed), PSF, axes="ZYX"[-len(shape) :])
        for seed in range(15)
    ]
    assert sum(strength[middle] > 1 for strength in maps) >= 12
    assert sum((strength[..., :5] > 1).any() for strength in maps) <= 1


def test_tiles_give_the_same_evidence():
    image = counts((96, 96))
    whole, tiled = (smre.evidence_map(image, PSF, tile=side) for side in (96, 32))
    np.testing.assert_allclose(tiled, whole, atol=1e-3)
    assert whole.max() > 1
