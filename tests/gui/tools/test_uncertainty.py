"""How far the specimen is: in the status, on the chart and as layers."""

import numpy as np
import pytest
import tifffile
from gui.driving import PSF, press, run, save, settle, status

import napari_smre as smre


def test_the_error_on_the_specimen_is_shown(qtbot, viewer, widget, layer, choose_file, tmp_path):
    result, chart = run(qtbot, widget), widget.chart
    first, second = widget.status.brief.text().splitlines()
    assert float(first.split()[1].strip("%")) == pytest.approx(100 * result.uncertainty, rel=0.06)
    assert "specimen" in first and "(proved)" in second and "not proved" in status(widget)
    assert 10 ** chart.specimen.value() == pytest.approx(result.uncertainty)
    iterations, bounds = chart.curves["bound"].getData()
    assert iterations[0] == 1
    assert list(zip(iterations, 10**bounds, strict=True)) == [
        (k, pytest.approx(bound)) for k, bound in result.bound_history
    ]
    at, estimates = chart.curves["error"].getData()
    assert not (estimates > np.interp(at, iterations, bounds, right=np.inf)).any()
    assert "Measuring the noise" in dict(chart.stages.seconds) and not chart.stages.isVisible()

    press(widget, "Uncertainty")
    settle(qtbot, widget)
    expected = smre.restore(layer.data, PSF, pixel_size=20, intervals=True)
    low, half = (viewer.layers[f"raw {name}"].data for name in ("lower bound", "uncertainty"))
    np.testing.assert_allclose([low, low + 2 * half], [expected.low, expected.high], atol=1e-3)

    widget.form.advanced.intervals.value = True
    run(qtbot, widget)
    assert [x.name for x in viewer.layers] == ["raw", "raw SMRE"]
    choose_file(tmp_path / "a.ome.tif")
    save(qtbot, widget, "Result")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a_high.ome.tif"), expected.high)
    viewer.open(tmp_path / "a_high.ome.tif", plugin="napari-smre")
    assert widget.form.image.picker.choices == (layer,)

    widget.form.model.preset.value = "Conservative"
    assert not widget.form.settings().intervals
