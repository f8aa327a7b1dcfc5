import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

EFFECTS = jm.example("recidivism")


def drawn(ax, gid):
    return next(artist for artist in ax.get_children() if artist.get_gid() == gid)


def test_each_level_has_its_own_effects_and_its_predictions(ax):
    fit = jm.fit_table(EFFECTS, moderators="deltype", cluster="study")
    jm.plots.orchard(fit, ax=ax, statistic="wald")
    levels = [label.get_text() for label in ax.get_yticklabels()]
    wanted = fit.predict({"deltype": levels}, statistic="wald")
    for gid, prefix in [("confidence", ""), ("prediction", "prediction_")]:
        ends = np.array(drawn(ax, gid).get_segments())[:, :, 0]
        assert_allclose(ends, wanted[[f"{prefix}lower", f"{prefix}upper"]])
    x, y = drawn(ax, "studies").get_offsets().T
    in_order = EFFECTS.sort_values("deltype", kind="stable")
    assert_allclose(x, in_order.yi)
    assert [levels[round(row)] for row in y] == in_order.deltype.tolist()
    assert drawn(ax, "studies").get_sizes().argmax() == in_order.vi.argmin()


def test_subgroups_stand_above_the_mean(pooled, ax):
    jm.plots.orchard(pooled, "alloc", ax)
    means = [*pooled.subgroups("alloc").table.estimate, *pooled.beta]
    assert_allclose(drawn(ax, "fitted").get_xdata(), means)
    assert np.isfinite(drawn(ax, "prediction").get_segments()).all(axis=(1, 2)).sum() == 4


def test_it_needs_to_know_the_factor(by_latitude, awkward, ax):
    with pytest.raises(jm.InputError, match="no factor"):
        jm.plots.orchard(by_latitude, "ablat", ax)
    jm.plots.orchard(awkward, ax=ax).figure.draw_without_rendering()
    assert "Fitted at $y^$ <i> = 33" in ax.get_title("left")


def test_the_report_has_one_in_place_of_pages_of_forest(tmp_path):
    fit = jm.fit(EFFECTS.yi, EFFECTS.vi, method="dl")
    page = jm.write_report(fit, tmp_path / "a.html", compare=False, subgroups=EFFECTS.deltype)
    assert "Orchard plot" in page.read_text() and "Forest plot" not in page.read_text()
