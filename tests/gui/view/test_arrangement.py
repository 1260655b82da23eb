"""The dock stays calm: a short status, one plot at a time, and room on a laptop."""

from gui.driving import press, run, status

from napari_smre.gui.view.plot import Plot


def test_the_status_is_two_lines_with_the_rest_on_demand(widget):
    panel = widget.status
    panel.say("word " * 60, "The end.")
    assert len(panel.brief.text().splitlines()) == 2 and panel.brief.text().endswith("…")
    assert not panel.line.isVisibleTo(widget) and widget.chart.isVisibleTo(widget)
    panel.more.click()
    assert panel.line.isVisibleTo(widget) and status(widget).endswith("The end.")


def test_one_tool_at_a_time_has_the_place_of_the_chart(qtbot, widget, layer):
    press(widget, "Profile")
    run(qtbot, widget)
    assert widget.plots.shown is widget.profile
    widget.plots.take(other := Plot(""))
    assert widget.plots.shown is other and other.text_colour == widget.chart.text_colour
    press(widget, "Profile")
    assert widget.plots.shown is widget.profile
    widget.plots.take(other)
    run(qtbot, widget)
    assert widget.plots.shown is widget.chart
