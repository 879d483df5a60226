"""Likely mistakes, and what the user is told."""

import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, competing_cohort, state_histories

RISKS, STATES = "Surv(time, cause, censored=0) ~ ", "Surv(start, stop, to, censored='none') ~ "
WHO = {"subject": "id", "state": "now"}


def test_subjects_who_change_group_are_named():
    with pytest.warns(UserWarning, match="rows in several groups.*known at entry"):
        js.state_occupation(STATES + "now", state_histories(), **WHO)


def test_an_empty_text_is_no_cause():
    rows = {"time": [1, 2, 3, 4], "cause": ["a", " ", "none", "b"]}
    with pytest.raises(js.DataError, match=r"blank text.*censored"):
        js.cumulative_incidence("Surv(time, cause, censored='none') ~ 1", rows)
    assert js.cumulative_incidence("Surv(time, cause, censored=c('none', ' ')) ~ 1", rows).n == 4


def test_fine_gray_doubts_tiny_censoring_groups_and_takes_its_own_cause():
    data = competing_cohort()
    with pytest.warns(UserWarning, match="a few rows each"):
        fit = js.fine_gray(RISKS + "age", data, cause=1, censoring="age")
    close(fit.incidence(data[:1], [9], cause=1).estimate, fit.incidence(data[:1], [9]).estimate)
    assert "Likelihood ratio" not in repr(fit)
    with pytest.raises(js.DataError, match="must be one of 1"):
        fit.standardise(data, cause=2)


def test_tables_say_which_coefficients_are_shared():
    fit = js.multistate(STATES + "x + arm", state_histories(), **WHO, shared="x")
    assert all("all their events: x" in repr(own) for own in (fit.report(), fit.hazard_ratio("x")))


def test_advice_offers_no_option_that_the_model_lacks():
    data = competing_cohort().assign(flag=lambda d: d.cause == 2)
    with pytest.warns(js.ConvergenceWarning) as caught:
        text = repr(js.cause_specific(RISKS + "flag", data).report())
    assert "firth" not in text + "".join(str(own.message) for own in caught)


def test_the_command_prints_only_the_chosen_cause(tmp_path, capsys):
    competing_cohort().to_csv(tmp_path / "d.csv")
    for chosen, lines in (([], 6), (["--cause", "2"], 2)):
        assert main(["incidence", str(tmp_path / "d.csv"), RISKS + "treated", *chosen]) == 0
        assert sum(line[:1].isdigit() for line in capsys.readouterr().out.splitlines()) == lines
