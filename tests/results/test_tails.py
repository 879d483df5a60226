import numpy as np
import pytest
from scipy import special

from jaxsurv.results.tails import chi_squared_p, two_sided_p
from tests.support import close


@pytest.mark.parametrize("df", [1, 2, 3, 4.0, 2.5, 21, 198, 199, 5000])
def test_tails_equal_scipys(df):
    for statistic in (0, 1e-300, 1e-9, 0.3, df, 3.0 * df, 1200, 1e9, np.inf, np.nan):
        close(chi_squared_p(statistic, df), special.chdtrc(df, statistic), 1e-11, 1e-300)
    z = np.array([0, -df / 6, np.inf, np.nan])
    close(two_sided_p(z), 2 * special.ndtr(-abs(z)), 1e-12, 1e-300)
