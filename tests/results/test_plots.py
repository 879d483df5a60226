import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, cohort


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    d = cohort().replace({"III": r"z$\bad{$"})
    return js.cox("Surv(time, event) ~ age + stage + strata(site)", d)


def test_curves_are_drawn_as_steps_with_bands_on_the_given_axes(fit):
    ax = plt.subplots()[1]
    curves = fit.survival({"age": [50, 70], "stage": "I", "site": "east"})
    assert curves.plot(ax=ax, lw=3) is ax
    assert (len(ax.lines), len(ax.collections)) == (2, 2)
    assert ax.lines[1].get_drawstyle() == "steps-post"
    close(ax.lines[1].get_ydata()[:-1], [1, *curves.estimate[1]])
    close(curves.to_frame().upper, curves.upper.ravel())
    assert "curves = 2" in repr(curves)


def test_diagnostic_plots(fit):
    ax = fit.plot_schoenfeld("age")
    close(np.sort(ax.lines[0].get_ydata()), np.sort(fit.residuals("scaled-schoenfeld").age))
    ax = fit.plot_log_minus_log()
    assert [line.get_label() for line in ax.lines] == ["east", "north", "west"]
    assert ax.get_xscale() == "log"


def test_kaplan_meier_figure():
    d, formula = js.datasets.leukemia(), "Surv(weeks, relapse) ~ group"
    model = js.cox(formula, d)
    ax = js.kaplan_meier(formula, d).plot(at_risk=[0, 10, 20], logrank=True, overlay=model)
    assert [text.get_text() for text in ax.texts] == [
        "At risk",
        "placebo",
        "21",
        "8",
        "2",
        "6-MP",
        "21",
        "15",
        "8",
    ]
    assert [text.xy[0] for text in ax.texts[2:5]] == list(ax.get_xticks()) == [0, 10, 20]
    assert ax.get_title("right") == "Log-rank P < 0.001"
    marks = [line for line in ax.lines if line.get_marker() == "|"]
    close(marks[1].get_xdata(), np.unique(d.weeks[d.relapse == 0]))
    close(ax.lines[-1].get_ydata()[1:-1], model.survival({"group": "6-MP"}).estimate[0])


def test_log_minus_log_scale_and_a_group_without_events():
    d = cohort().assign(event=lambda d: d.event * (d.site != "west"))
    fit = js.kaplan_meier("Surv(time, event) ~ site", d)
    ax = fit.plot(scale="log-minus-log")
    close(ax.lines[0].get_ydata()[1], np.log(-np.log(fit.survival().estimate[0, 0])))
    close(fit.plot(scale="distribution").lines[4].get_ydata(), 0)


def test_log_minus_log_of_strata_with_their_own_effects():
    fit = js.cox("Surv(time, event) ~ age * strata(site)", cohort())
    with pytest.raises(js.DataError, match="terms involve the strata"):
        fit.plot_log_minus_log()
    for line in fit.plot_log_minus_log(at={"age": 70}).lines:
        time, height = (values[5] for values in line.get_data())
        expected = fit.cumulative_hazard({"age": 70, "site": line.get_label()}, [time])
        close(height, np.log(expected.estimate[0, 0]))
