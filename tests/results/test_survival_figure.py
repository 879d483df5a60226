import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, cohort

FORMULA = "Surv(time, event) ~ treated"


@pytest.fixture
def km():
    yield js.kaplan_meier(FORMULA, cohort())
    plt.close("all")


def table_of(ax):
    """Give the times of the table's columns, and the first group's counts."""
    cells = [(text.xy[0], text.get_text()) for text in ax.texts if text.xycoords[0] == "data"]
    return np.array(cells[: len(cells) // 2], float).T


def at_risk(times):
    return [np.sum(cohort().query("treated == 0")["time"] >= time) for time in times]


def test_the_table_follows_the_unit_and_the_limits(km):
    ax = km.plot(unit="years", per=12, xlim=(0, 2), xlabel="Follow-up")
    times, counts = table_of(ax)
    assert ax.get_xlabel() == "Follow-up (years)" and ax.get_xlim() == (0, 2)
    assert times[[0, -1]].tolist() == [0, 2] and counts.tolist() == at_risk(12 * times)
    close(ax.lines[0].get_xdata()[-1], cohort().query("treated == 0")["time"].max() / 12)
    ax.set_xlim(1, 4)
    times, counts = table_of(ax)
    assert times[[0, -1]].tolist() == [1, 4] and counts.tolist() == at_risk(12 * times)
    assert table_of(km.plot(at_risk=[0, 20, 50], xlim=(0, 30)))[0].tolist() == [0, 20]
    assert table_of(km.plot(at_risk=[0, 20, 90]))[0].tolist() == [0, 20, 90]


def test_a_journals_style(km):
    names = {0: "Placebo", 1: "Drug"}
    ax = km.plot(percent=True, ylim=(40, 100), greyscale=True, legend_title="Arm", labels=names)
    legend = ax.get_legend()
    assert [text.get_text() for text in [legend.get_title(), *legend.texts]] == [
        "Arm",
        *names.values(),
    ]
    assert ax.get_ylim() == (0.4, 1) and ax.get_yticklabels()[-1].get_text() == "100%"
    assert len({line.get_linestyle() for line in legend.get_lines()}) == 2
    ax.figure.canvas.draw()
    assert np.ptp(np.asarray(ax.figure.canvas.buffer_rgba())[..., :3], axis=2).max() == 0


def test_curves_and_tests_start_again_at_a_landmark(km):
    data, ax = cohort(), km.plot(landmark=10, logrank=True, censoring=False)
    early, late = ax.lines[:2]
    assert early.get_xdata()[-1] == late.get_xdata()[0] == 10 and late.get_ydata()[0] == 1
    close(early.get_ydata()[-1], km.survival([10]).estimate[0])
    close(late.get_ydata()[1], km.survival(late.get_xdata()[1:2], given=10).estimate[0])
    tests = js.logrank(FORMULA, data, horizon=10), js.logrank(FORMULA, data.query("time > 10"))
    stated = ["P < 0.001" if test.p < 0.001 else f"P = {test.p:.3f}" for test in tests]
    assert ax.get_title("right") == "Log-rank {} up to 10, {} after".format(*stated)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_table_in_the_users_subplots_stays_clear_of_the_next(km, layout):
    figure, (above, below) = plt.subplots(2, figsize=(7, 8), layout=layout)
    assert km.plot(above) is above and km.plot(below, logrank=True) is below
    figure.canvas.draw()
    assert above.get_tightbbox().y0 > below.get_tightbbox().y1 and below.get_tightbbox().y0 >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"landmark": 999}, "must lie between 0 and"),
        ({"xlim": (5, 1)}, "two increasing numbers"),
        ({"per": 0}, "positive length"),
        ({"labels": {2: "x"}}, "names no group `2`"),
        ({"at_risk": "yes"}, "list of times"),
        ({"percent": True, "scale": "log-minus-log"}, "takes no `percent`"),
    ],
)
def test_a_bad_option_is_named(km, options, message):
    with pytest.raises(js.DataError, match=message):
        km.plot(**options)


def test_other_curves_take_the_same_styles(km):
    labels = {("treated", 1): "Drug", "age": "Age"}
    ax = km.survival().plot(unit="years", per=12, labels=labels, percent=True, greyscale=True)
    close(ax.lines[0].get_xdata(), km.survival().plot().lines[0].get_xdata() / 12)
    assert [text.get_text() for text in ax.get_legend().texts] == ["0", "Drug"]
    assert ax.get_xlabel() == "Time (years)" and ax.lines[1].get_color() == "0"
    with pytest.raises(js.DataError, match="savefig"):
        km.plot("curves.png")
