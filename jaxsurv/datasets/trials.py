"""Published clinical trials."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files("jaxsurv.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def leukemia() -> pd.DataFrame:
    """Load the remission times of 42 children with acute leukemia.

    Columns: ``weeks``, ``relapse`` (0 if censored) and ``group`` (``"6-MP"`` or ``"placebo"``).
    ``group`` is categorical with placebo first, so that effects are those of the treatment.

    Example:
        >>> children = js.datasets.leukemia()

    Reference:
        Freireich et al. (1963), Blood 21, 699-716.
    """
    return _read("leukemia.csv").astype({"group": pd.CategoricalDtype(["placebo", "6-MP"])})


def head_neck() -> pd.DataFrame:
    """Load the survival times of 96 patients with head-and-neck cancer.

    Columns: ``arm`` (``"A"``, radiotherapy; ``"B"``, with chemotherapy too), ``days`` and
    ``event`` (0 if censored). The trial was run by the Northern California Oncology Group.

    Example:
        >>> km = js.kaplan_meier("Surv(days, event) ~ arm", js.datasets.head_neck())

    Reference:
        Efron (1988), JASA 83, 414-425.
    """
    return _read("head_neck.csv")
