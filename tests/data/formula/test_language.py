"""R's vocabulary, three-valued logic, and names that are awkward for Python."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort, r_answers, six_places, ten_rows


def gappy():
    frame = cohort()
    cause = pd.Series(np.where(frame.copies > 2, "CVD", "Cancer"))
    return frame.assign(
        cause=cause.where(frame.event == 1),
        lab=frame["shift"].mask(frame.family % 7 == 0),
        flag=frame.treated.mask(frame.family % 5 == 0),
    )


@pytest.mark.filterwarnings("ignore:.*(have no outcome|beyond the bounds)")
@pytest.mark.parametrize("case", r_answers("formulas"), ids=lambda case: case["formula"])
def test_a_formula_typed_as_in_r_gives_rs_fit(case):
    fit = js.cox(case["formula"], gappy())
    assert (fit.n, fit.n_events) == (case["n"], case["events"])
    close(fit.coef, case["coef"], 1e-7)
    close(fit.loglik, case["loglik"])


@pytest.mark.parametrize("storage", [str, "category", "string[pyarrow]", float, bool])
@pytest.mark.parametrize("event", ["e != 0", "e == 1", "e == '1'", "e > 0", "e %in% c(1)"])
def test_a_comparison_goes_by_meaning_and_not_by_storage(storage, event):
    frame = ten_rows()
    frame["e"] = (frame.e.astype(str) if storage == "category" else frame.e).astype(storage)
    fit = js.cox(f"Surv(t, {event}) ~ x", frame)
    assert fit.n_events == 7
    six_places(fit.coef, [-0.068601])


@pytest.mark.parametrize("scanned", [False, True])
@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, event) ~ age + I(site == 'East')",
        "Surv(time, event) ~ age + strata(site != 'East')",
        "Surv(time, event) ~ age + offset(1.0 * (site %in% c('East', 'west')))",
        "Surv(time, (event == 1) & (site != 'East')) ~ age",
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_a_misspelt_label_raises_and_one_that_no_row_has_warns(formula, scanned):
    data = js.scan(cohort(), block_rows=100) if scanned else cohort()
    with pytest.raises(js.DataError, match=r"No row has 'East'.*'east', 'north', 'west'"):
        js.cox(formula, data)
    with pytest.warns(UserWarning, match="No row has 'south'.*'east', 'north', 'west'"):
        js.cox(formula.replace("East", "south"), data)


def test_an_outcome_without_events_says_which_values_occur():
    with pytest.warns(UserWarning, match="None of the 240 rows.*'I', 'II', 'III'"):
        js.kaplan_meier("Surv(time, stage == 'IV') ~ 1", cohort())
    with pytest.raises(js.DataError, match=r"None of the 240 rows.*'I', 'II', 'III'"):
        js.cox("Surv(time, stage == 'IV') ~ age", cohort())


@pytest.mark.parametrize("storage", [object, "string", "category", "string[pyarrow]"])
def test_a_cause_of_death_is_blank_for_the_living(storage):
    cause = pd.Series(["CVD", "Cancer", None, None], dtype=storage)
    frame = pd.DataFrame({"t": [1, 2, 3, 4], "dead": [1, 1, 0, 0], "cause": cause})
    for data in (frame, js.scan(frame, block_rows=2)):
        curve = js.kaplan_meier("Surv(t, (dead==1) & (cause=='CVD')) ~ 1", data).survival([1])
        close(curve.estimate, [[0.75]])
    with pytest.warns(UserWarning, match=r"If a blank means no event, write `cause %in%"):
        js.kaplan_meier("Surv(t, cause == 'CVD') ~ 1", frame)


def test_a_settled_answer_is_predicted_despite_a_missing_operand():
    fit = js.cox("Surv(time, event) ~ I((lab > 0) | (age > 60))", gappy())
    new = pd.DataFrame({"lab": [np.nan, np.nan, 1.0], "age": [70, 50, 50]})
    close(fit.linear_predictor(new), fit.coef.iloc[0] * np.array([1, np.nan, 1]))


@pytest.mark.parametrize("term", ["offset(scale(w))", "I(scale(w)^2)", "strata(center(w) > 0)"])
def test_a_transform_learns_from_the_fitted_rows_alone(term, tmp_path):
    frame, formula = cohort(), f"Surv(time, event) ~ age + {term}"
    fit = js.cox(formula, frame)
    fit.save(tmp_path / "fit.jsurv")
    among_all = fit.survival(frame, [10]).estimate[:2]
    scanned = js.cox(formula, js.scan(frame, block_rows=50))
    for other in (fit, js.load(tmp_path / "fit.jsurv"), scanned):
        close(other.survival(frame[:2], [10]).estimate, among_all)


@pytest.mark.parametrize(
    "names",
    [("CD4 #", "CD4 %"), ("a.b", "a_b"), ("kappa", "lambda"), ("µ", "μ"), ("center", "scale")],
    ids=" ".join,
)
@pytest.mark.parametrize("terms", ["scale({0}) + scale({1})", "log({0} + {1}) + center({1}) + {0}"])
def test_a_columns_name_changes_nothing(names, terms):
    plain = js.cox("Surv(time, event) ~ " + terms.format("age", "w"), cohort())
    frame = cohort().rename(columns=dict(zip(("age", "w"), names, strict=True)))
    spellings = [[f"`{name}`" for name in names]] + [names] * (" " not in names[0])
    for spelt in spellings:
        fit = js.cox("Surv(time, event) ~ " + terms.format(*spelt), frame)
        close(fit.coef, plain.coef)
        close(fit.linear_predictor(frame[:3]), plain.linear_predictor(cohort()[:3]))


@pytest.mark.parametrize(
    "term",
    [
        "cr(age, df=4, constraints='center')",
        "cc(age, df=3, constraints='center')",
        "bs(age, df=5, lower_bound=50, upper_bound=70, extrapolation='extend')",
    ],
)
def test_a_basis_does_not_depend_on_how_rows_are_delivered(term):
    frame, formula = cohort(), f"Surv(time, event) ~ {term}"
    repeated = frame.loc[frame.index.repeat(frame.copies)]
    expected = js.cox(formula, repeated).coef
    close(js.cox(formula, frame, counts="copies").coef, expected, 1e-7)
    close(js.cox(formula, js.scan(repeated, block_rows=170)).coef, expected, 1e-7)


def test_bs_extrapolates_with_a_warning():
    fit = js.cox("Surv(time, event) ~ bs(age, df=3)", cohort())
    cubic = js.cox("Surv(time, event) ~ poly(age, 3)", cohort())
    new = pd.DataFrame({"age": [60, 110]})
    with pytest.warns(UserWarning, match="beyond the bounds"):
        close(np.diff(fit.linear_predictor(new)), np.diff(cubic.linear_predictor(new)), 1e-7)


@pytest.mark.parametrize("codes", [("N", "Y"), ("n", "y"), ("No", "Yes"), ("FALSE", "TRUE")])
def test_events_spelt_as_words(codes):
    frame = ten_rows()
    six_places(js.cox("Surv(t, e) ~ x", frame.assign(e=np.take(codes, frame.e))).coef, [-0.068601])


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("rcs(age, 4)", r"`ns\(x, df=k - 1\)`"),
        ("pspline(age)", r"`ns\(x, df=4\)`"),
        ("tt(age)", "`varying="),
        ("floor(age)", "`np.floor`"),
        ("cohort$age", r"without its table and `\$`"),
        ("splines::ns(age, 3)", "Leave out the package's name"),
        ("I(copies %in% 1:2)", r"c\(1, 2, 3\)"),
        ("age + (1 | site)", "frailty"),
        ("I(treated == T)", "write `TRUE`"),
        ("treated + age > 60", "each comparison in parentheses"),
        ("I(max(age, 60))", "write `pmax`"),
    ],
)
def test_other_spellings_name_the_one_that_works(term, advice):
    with pytest.raises(js.DataError, match=advice):
        js.cox(f"Surv(time, event) ~ {term}", cohort())


def test_terms_are_found_by_their_column_and_whatever_their_spacing():
    fit = js.cox("Surv(time, event) ~ ns(age, df=4) + log(w+1)", cohort())
    assert fit.wald("age").df == 4
    assert fit.wald("age").statistic == fit.wald("ns(age,df=4)").statistic
    varying = js.cox("Surv(time, event) ~ log(w+1)", cohort(), varying={"log(w+1)": [10]})
    assert varying.wald("log(w+1):t").df == 1


def test_three_codes_are_said_to_compete():
    frame = ten_rows().assign(status=["relapse", "death", "alive"] * 3 + ["alive"])
    with pytest.raises(js.DataError, match=r"competes.*overstates the incidence"):
        js.kaplan_meier("Surv(t, status) ~ 1", frame)


@pytest.mark.parametrize(
    ("event", "values", "first"),
    [
        ("status", ["Alive", "Dead"], "status == 'Dead'"),
        ("status", ["censored", "relapse"], "status == 'relapse'"),
        ("1 - CNSR", [0, 1, 2, 0, 0], "CNSR == 0"),
        ("status", [1, 2], "status == 2"),
    ],
)
def test_the_first_suggestion_never_makes_censoring_the_event(event, values, first):
    frame = ten_rows().assign(**dict.fromkeys(("status", "CNSR"), np.resize(values, 10)))
    with pytest.raises(js.DataError) as caught:
        js.cox(f"Surv(t, {event}) ~ x", frame)
    assert str(caught.value).split("`Surv(time, ")[1].startswith(first)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(10 * age %/% 10)", lambda d: 10 * (d.age // 10)),
        ("I(w * age %% 10 / 2)", lambda d: d.w * (d.age % 10) / 2),
        ("I((w * age) %% 10)", lambda d: (d.w * d.age) % 10),
        ("I(w / 2 * age %% 20 %/% 3)", lambda d: d.w / 2 * (d.age % 20 // 3)),
        ("I(w * family %% 3 %in% c(1))", lambda d: d.w * (d.family % 3 == 1)),
        ("I(10 * age // 7)", lambda d: 10 * d.age // 7),
        ('I(cause %in% c("CVD", NA))', lambda d: d.cause.isna() | (d.cause == "CVD")),
        ("I(flag %in% c(1, NA))", lambda d: d.flag != 0),
    ],
)
def test_rs_operators_have_rs_precedence_and_na_matches_only_a_gap(written, meant, tmp_path):
    d = gappy()
    fit = js.cox(f"Surv(time, event) ~ {written}", d)
    expected = js.cox("Surv(time, event) ~ x", d.assign(x=1.0 * meant(d)))
    close(fit.coef, expected.coef)
    fit.save(tmp_path / "fit")
    close(js.load(tmp_path / "fit").linear_predictor(d), expected.coef.iloc[0] * meant(d))


def test_and_between_columns_of_codes_must_say_what_it_means():
    d = ten_rows()
    with pytest.raises(js.DataError, match=r"acts on their bits.*\(a != 0\) & \(b != 0\)"):
        js.cox("Surv(t, e & x) ~ x", d)
    assert js.cox("Surv(t, np.bitwise_and(e, x)) ~ x", d).n_events == 6
    assert js.cox("Surv(t, e & (x & 1)) ~ x", d).n_events == 6


def test_dates_that_have_lost_their_century_or_their_day_are_noticed():
    d = ten_rows().assign(end="01/02/19", begin=np.float32(20200115))
    with pytest.raises(js.DataError, match="'01/02/19', but would be ordered by its spelling"):
        js.kaplan_meier("Surv(t, (e == 1) & (end <= '2018-12-31')) ~ 1", d)
    with pytest.raises(js.DataError, match="`begin` holds dates as float32"):
        js.kaplan_meier("Surv(elapsed(begin, '2021-01-01'), e) ~ 1", d)


@pytest.mark.parametrize(
    ("slip", "message", "remedy", "groups"),
    [
        ("relevel(coded, ref=2)", "in quotes", "relevel(coded, ref='2')", [1, 0, 2]),
        ("as.numeric(coded)", "positions", "I(coded.cat.codes + 1)", [1, 0, 2]),
    ],
)
@pytest.mark.parametrize("source", [pd.DataFrame, js.scan])
def test_a_coding_that_may_not_be_meant_raises_and_its_remedy_works(
    slip, message, remedy, groups, source
):
    d = pd.DataFrame({"t": [1, 10, 100], "coded": pd.Categorical([4, 2, 6])})
    with pytest.raises(js.DataError, match=message):
        js.rates(f"Surv(t) ~ {slip}", source(d))
    close(js.rates(f"Surv(t) ~ {remedy}", d).time, np.bincount(groups, d.t))


@pytest.mark.parametrize("source", [pd.DataFrame, js.scan])
def test_many_blank_outcomes_are_not_dropped_unasked(source):
    d = pd.DataFrame({"t": range(1, 11), "cause": [1, 2, None] * 3 + [None]})
    with pytest.raises(js.DataError, match=r"40% of all.*`cause %in%"):
        js.rates("Surv(t, cause == 1) ~ 1", source(d))
    close(js.rates("Surv(t, cause %in% c(1)) ~ 1", source(d)).rate, [3 / 55])


def test_an_adam_censoring_flag_is_not_taken_for_the_event():
    d = pd.DataFrame({"AVAL": [1, 2, 3], "CNSR": [0, 0, 1]})
    with pytest.raises(js.DataError, match="CNSR == 0"):
        js.rates("Surv(AVAL, CNSR) ~ 1", d)
    for given in (("Surv(AVAL, CNSR == 0) ~ 1", d), (js.Surv(d.AVAL, d.CNSR == 0),)):
        assert js.rates(*given).events.sum() == 2


def test_an_id_is_no_term():
    with pytest.raises(js.DataError, match="looks like an identifier"):
        js.cox("Surv(time, event) ~ id", cohort().assign(id=[f"P{n}" for n in range(240)]))
