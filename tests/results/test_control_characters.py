"""Labels are shown, never acted on, by a terminal, a page or an SVG file."""

import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest

import jaxsurv as js
from jaxsurv.results.plots import plot_life_table
from jaxsurv.results.report import Report
from tests.support import cohort

RAW, SHOWN = "a\x1b\n\x00\u202eb", r"a\x1b\n\x00\u202eb"
NAME, NAME_SHOWN = "n\x1b\u202e", r"n\x1b\u202e"
BY_GROUP = f"Surv(time, event) ~ `{NAME}`"


@pytest.fixture(scope="module")
def d():
    return cohort().assign(**{NAME: lambda d: d.site.replace({"west": RAW}), RAW: lambda d: d.age})


@pytest.fixture(scope="module")
def fit(d):
    return js.cox(js.Surv(d.time, d.event), d[[RAW]], strata=d[NAME])


def assert_inert(text):
    assert SHOWN in text
    assert not set(text) & set("\x1b\x00\u202e")


def test_printouts(d, fit):
    km = js.kaplan_meier(BY_GROUP, d)
    assert f"`{NAME_SHOWN}`" in repr(km)
    assert len({len(line) for line in repr(km).splitlines()[4:8]}) == 1
    for result in (km, km.survival([5]), js.logrank(BY_GROUP, d), js.Test(1, 1, RAW), fit):
        assert_inert(repr(result))
        assert_inert(result._repr_html_())


def test_every_part_of_a_printout():
    report = Report(RAW, [RAW], None, [RAW], [RAW], (RAW,))
    assert report.text().count(SHOWN) == report.html().count(SHOWN) == 5


@pytest.mark.parametrize(
    "draw",
    [
        lambda d, fit: js.kaplan_meier(BY_GROUP, d).plot(),
        lambda d, fit: js.kaplan_meier(BY_GROUP, d).survival().plot(),
        lambda d, fit: plot_life_table(js.life_table(BY_GROUP, d, breaks=[0, 10, 20])),
        lambda d, fit: fit.report().plot(),
        lambda d, fit: fit.plot_schoenfeld(RAW),
        lambda d, fit: fit.plot_log_minus_log(),
    ],
)
def test_plots_are_valid_svg(d, fit, draw):
    figure, file = draw(d, fit).figure, io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    plt.close(figure)
    assert_inert("".join(ElementTree.fromstring(file.getvalue()).itertext()))


def test_a_label_passed_to_matplotlib_keeps_only_its_line_breaks(d):
    ax = js.kaplan_meier("Surv(time, event) ~ 1", d).survival().plot(label="$x$\n\x1b")
    plt.close(ax.figure)
    assert ax.lines[0].get_label() == "$x$\n\\x1b"
