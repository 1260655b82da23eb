"""colocalise on tables of known points."""

import numpy as np
import pandas as pd
import pytest

import napari_smre as smre

rng = np.random.default_rng


def table(points, **columns):
    return pd.DataFrame(points, columns=["y", "x"]).assign(y_error=0.3, x_error=0.3, **columns)


def in_band(seed, count=400):
    return rng(seed).uniform((100, 0), (160, 1000), (count, 2))


def test_distances_are_to_the_nearest_in_the_same_frame():
    first = table([[0, 0], [10, 10], [5, 5]], t=[0, 1, 2])
    second = table([[3, 4], [10, 11], [0, 0]], t=[0, 0, 1]).set_axis([7, 8, 9])
    found = smre.colocalise(first, second, 120, pixel_size=20).table
    np.testing.assert_allclose(found.distance, [100, 20 * 200**0.5, np.nan])
    np.testing.assert_allclose(found.distance_error, [20 * 0.18**0.5] * 2 + [np.nan])
    assert found.neighbour.tolist() == [7, 9, pd.NA] and "distance" not in first


def test_strangers_that_share_an_organelle_are_at_chance():
    first, second, mask = table(in_band(1)), table(in_band(2)), np.zeros((300, 1000), bool)
    mask[100:160] = True
    for found in (smre.colocalise(first, second, 4), smre.colocalise(first, second, 4, mask=mask)):
        assert found.chance == pytest.approx(1 - np.exp(-400 / 60_000 * np.pi * 16), abs=0.04)
        assert found.chance_interval[0] < found.share < found.chance_interval[1]
        assert np.isnan(found.shift).all()
    assert smre.colocalise(first, second, 4, mask=np.ones_like(mask)).p_value < 1e-6
    with pytest.raises(ValueError, match="Measure it on beads"):
        smre.colocalise(first, second, 4, shift="measured")


def test_strangers_in_a_narrow_tube_are_at_chance_without_a_mask():
    def in_tube(seed):
        along, across = rng(seed).uniform((0, -6), (6000, 6), (1200, 2)).T
        return table(np.c_[across + 60 * np.sin(along / 70), along])

    found = smre.colocalise(in_tube(3), in_tube(4), 3)
    assert found.chance == pytest.approx(found.share, rel=0.15) and np.isnan(found.shift).all()


def test_a_volume_with_coarse_slices():
    first, others = rng(5).uniform(-0.5, (11.5, 99.5, 99.5), (2, 300, 3))
    partners = first[:100] + rng(6).normal((0.8, 1, -2), 0.3, (100, 3))
    first, strangers, coupled = (
        pd.DataFrame(points, columns=list("zyx")) for points in (first, others, partners)
    )
    sizes = {"pixel_size": (100, 20, 20)}
    for mask in (None, np.ones((12, 100, 100))):
        found = smre.colocalise(first, strangers, 100, mask=mask, **sizes)
        assert found.chance == pytest.approx(1 - np.exp(-300 * 4.19e6 / 4.8e9), abs=0.035)
    found = smre.colocalise(first, coupled, 50, **sizes)
    assert np.all(np.abs(np.subtract(found.shift, (80, 20, -40))) < 3 * np.array(found.shift_error))


def test_the_shift_is_measured_with_an_error_that_holds_and_is_taken_out():
    scores = []
    for seed in range(20):
        points = in_band(seed, 200)
        partners = points[:120] + rng(seed + 50).normal((2.5, -1.5), 0.6, (120, 2))
        tables = table(points), table(np.r_[partners, in_band(seed + 99, 80)])
        found = smre.colocalise(*tables, 40, pixel_size=20)
        scores.append(np.subtract(found.shift, (50, -30)) / found.shift_error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.35
    for shift in ("measured", (50, -30)):
        moved = smre.colocalise(*tables, 40, pixel_size=20, shift=shift)
        assert found.share < 0.2 and moved.share > 0.58 and moved.p_value < 1e-9


def test_from_an_image_in_nanometres():
    y, x = np.mgrid[:96, :96]
    beads = [np.exp(-((y % 24 - 12) ** 2 + (x % 24 - 12 - dx) ** 2) / 4) for dx in (0, 1.5)]
    counts = rng(3).poisson(80 * np.array(beads) + 1)
    objects = smre.find_objects(counts, smre.GaussianPSF(60), axes="CYX", pixel_size=20)
    found = smre.colocalise(objects[objects.c == 0], objects[objects.c == 1], 45)
    assert (found.unit, found.share) == ("nm", 1) and found.shift == pytest.approx((0, 30), abs=1.5)
    with pytest.raises(ValueError, match="several channels"):
        smre.colocalise(objects, objects, 45)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first": np.zeros((3, 2))}, "table of objects"),
        ({"second": table(np.zeros((0, 2)))}, "second table has no objects"),
        ({"first": table(in_band(0), unit="nm")}, "Give pixel_size"),
        ({"within": 0}, "above 0"),
        ({"mask": np.ones((50, 50))}, r"mask has shape \(50, 50\)"),
        ({"mask": np.zeros((300, 1000))}, "inside the mask"),
        ({"shift": (1, 2, 3)}, "must be 2 numbers"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"first": table(in_band(0)), "second": table(in_band(1)), "within": 3}
    with pytest.raises(ValueError, match=message):
        smre.colocalise(**arguments | changes)
