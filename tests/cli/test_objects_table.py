from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

import napari_smre as smre


def test_a_batch_writes_one_table_with_the_files_names(command):
    y, x = np.mgrid[:40, :48]
    Path("in").mkdir()
    images = {}
    for name, period in {"a.tif": 24, "b.tif": 16, "plain.tif": 1000}.items():
        spots = 60 * np.exp(-((y - 20) ** 2 + (x % period - period / 2) ** 2) / 5)
        images[name] = np.random.default_rng(period).poisson(spots + 2).astype("u2")
        tifffile.imwrite(f"in/{name}", images[name])
    code, said = command("in -o out --fwhm 60 --pixel-size 20 --objects")
    assert code == 0, said
    table = pd.read_csv("out/objects.csv")
    assert [Path(name).name for name in table.input] == ["a.tif"] * 2 + ["b.tif"] * 3
    expected = smre.find_objects(images["b.tif"], smre.StedPSF(60), pixel_size=20)
    pd.testing.assert_frame_equal(table[expected.columns][2:].reset_index(drop=True), expected)


def test_colours_have_a_row_for_each_channel_against_the_other(command):
    y, x = np.mgrid[:40, :72]
    spots = [60 * np.exp(-((y - 20) ** 2 + (x - at) ** 2) / 5) for at in (12, 36, 60)]
    image = np.random.default_rng(0).poisson(np.add([sum(spots), spots[0]], 2)).astype("u2")
    about = {"axes": "CYX", "Channel": {"Name": ["red", "far"]}}
    tifffile.imwrite("a.ome.tif", image, metadata=about)
    for within, share in ((45, 1 / 3), (500, 2 / 3)):
        line = f"a.ome.tif -o out --fwhm 60 --pixel-size 20 --objects --colours {within}"
        code, said = command(line)
        assert code == 0, said
        rows = pd.read_csv("out/colours.csv")[["channel", "other", "objects", "share"]]
        assert rows.to_numpy().tolist() == [["red", "far", 3, share], ["far", "red", 1, 1]]
    assert pd.read_csv("out/objects.csv").channel.tolist() == ["red"] * 3 + ["far"]
    assert command(line.replace("500", "0"))[0] == 2
