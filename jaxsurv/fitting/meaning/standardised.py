"""What `standardise` returns: survival, one cause's incidence, or one state's probability."""

from dataclasses import dataclass

import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.fitting.meaning.comparison import Comparison
from jaxsurv.results.curves import Curves


@dataclass(frozen=True, repr=False, eq=False)
class Standardised(Comparison):
    """What `standardise` returns for one kind of event. A risk is one minus survival."""

    _OWN = "`survival` or `restricted_mean`"
    _QUANTITY = "survival"

    def survival(self, times: Numbers = None, *, conf: str = "log-log") -> Curves:
        """Give the adjusted survival under each setting, as ``[settings, times]``."""
        return self._curves(self._QUANTITY, times, conf)

    def restricted_mean(self, tau: float) -> pd.DataFrame:
        """Estimate the mean of min(T, tau): the area under each adjusted curve.

        Returns:
            A row per setting: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.
        """
        return self._means(tau, of_risk=False)

    def compare_restricted_means(self, tau: float) -> pd.DataFrame:
        """Compare the restricted means, in the same table as after `kaplan_meier`."""
        return self._compare_means(tau, of_risk=False)


class StandardisedNet(Standardised):
    _QUANTITY = "net survival"


@dataclass(frozen=True, repr=False, eq=False)
class StandardisedIncidence(Comparison):
    """What `standardise` returns for competing events. A risk is one cause's incidence."""

    _OWN = "`incidence` or `time_lost`"

    def incidence(self, times: Numbers = None, *, conf: str = "log-log") -> Curves:
        """Give the adjusted cumulative incidence under each setting, as ``[settings, times]``."""
        return self._curves("cumulative incidence", times, conf)

    def time_lost(self, tau: float) -> pd.DataFrame:
        """Estimate the mean time lost to the cause by `tau`, in a row for each setting."""
        return self._means(tau, of_risk=True)

    def compare_time_lost(self, tau: float) -> pd.DataFrame:
        """Compare the times lost, in the table of `compare_restricted_means`."""
        return self._compare_means(tau, of_risk=True)


@dataclass(frozen=True, repr=False, eq=False)
class StandardisedState(Comparison):
    """What `standardise` returns after `multistate`. A risk is the chance of being in one state."""

    _OWN = "`probability` or `time_in_state`"

    def probability(self, times: Numbers = None, *, conf: str = "log-log") -> Curves:
        """Give the adjusted probability under each setting, as ``[settings, times]``."""
        return self._curves("probability", times, conf)

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """Estimate the mean time in the state up to `tau`, in a row for each setting."""
        return self._means(tau, of_risk=True)

    def compare_time_in_state(self, tau: float) -> pd.DataFrame:
        """Compare the times in the state, in the table of `compare_restricted_means`."""
        return self._compare_means(tau, of_risk=True)
