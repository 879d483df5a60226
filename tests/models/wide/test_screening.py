import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxsurv as js
from jaxsurv.models.cox import screening
from tests.support import case_id, close, curved, r_answers

NAMES = [f"u{at}" for at in range(1, 7)]
PLAIN = "Surv(time, event) ~ age + treated"
RICH = "Surv(entry, time, event) ~ age + treated + strata(site) + offset(shift)"


@pytest.mark.parametrize("case", r_answers("wide")["score"], ids=case_id)
def test_the_statistics_are_coxphs(case):
    fit = js.cox(RICH if case["rich"] else PLAIN, curved(), ties=case["ties"])
    found = fit.score_test(curved()[NAMES])
    close(found["statistic"], case["statistic"], 1e-7)
    assert list(found.index) == NAMES and set(found["status"]) == {"ok"}


def test_every_form_in_several_blocks(tmp_path, monkeypatch):
    d, rng = curved(), np.random.default_rng(0)
    x, fit = rng.binomial(2, 0.2, (len(d), 40)).astype(np.int8), js.cox(PLAIN, d)
    expected = fit.score_test(x)
    monkeypatch.setattr(screening, "_BLOCK_CELLS", 1)
    np.save(tmp_path / "x.npy", x)
    table = pd.DataFrame(x).astype(pd.SparseDtype(np.int8, 0)).add_prefix("x")
    for form in (np.load(tmp_path / "x.npy", mmap_mode="r"), sparse.csr_array(x), table):
        pd.testing.assert_frame_equal(fit.score_test(form), expected, rtol=1e-9)
    close(fit.score_test(-3.0 * x + 1e4)["statistic"], expected["statistic"], 1e-8)


def test_a_robust_test_comes_from_the_clusters_efficient_scores():
    d, options = curved(), {"weights": "w", "cluster": "family"}
    null = js.cox(RICH, d, **options)
    larger = js.cox(f"{RICH} + u1", d, init=[*null.coef, 0], max_iter=0, **options)
    scores = larger.residuals("score").mul(d.w, axis=0).groupby(d.family).sum()
    efficient = scores @ larger.model_cov["u1"]
    close(null.score_test(d.u1)["statistic"], efficient.sum() ** 2 / (efficient**2).sum(), 1e-6)


def test_doubtful_columns_are_marked_and_dropped_rows_skipped():
    d = curved().assign(age=lambda d: d.age.mask(d.index == 3))
    fit = js.cox(PLAIN, d)
    x = d[["u1", "treated"]].assign(one=1, rare=d.index < 5, gap=d.u2.mask(d.index == 9))
    with pytest.warns(UserWarning) as caught:
        found = fit.score_test(x.assign(u1=d.u1.mask(d.index == 3)))
    assert list(found["status"]) == ["ok", "aliased", "aliased", "rare", "missing"]
    assert list(found["p"].isna()) == [False, True, True, False, True] and len(caught) == 2
    close(found["p"].iloc[0], js.cox(PLAIN, d.drop(3)).score_test(d.u1.drop(3))["p"])
    with pytest.raises(js.DataError, match="one for each of the 240"):
        fit.score_test(np.ones((239, 2)))
    with pytest.raises(js.DataError, match="without a penalty"):
        js.cox(PLAIN, curved(), penalty=1.0).score_test(x)
