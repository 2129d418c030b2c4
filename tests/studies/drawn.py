"""A check that every study's test makes of its report."""

import json

from relax_bluesky.studies import Report


def assert_drawn(report):
    """It is strict JSON, prints in cp1252, and its figure can be drawn from that JSON alone."""
    stored = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert str(report).encode("cp1252")
    figure = Report(report.study, stored["settings"], stored["tables"], ()).figure()
    figure.set_layout_engine("none")  # the slow part
    figure.draw_without_rendering()
    assert all(axes.has_data() for axes in figure.axes)
