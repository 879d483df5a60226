"""A simulated dialysis registry. It describes no real patient, facility or effect."""

import numpy as np
import pandas as pd

from jaxsurv.errors import require_choice, require_count

_YEAR = 365.25
_STUDY_DAYS = 1826
_ANNUAL_MORTALITY = 0.25
_TRANSPLANTS_PER_YEAR = 0.05
_EFFECTS = {
    "age": 0.03,
    "sex[T.male]": 0.06,
    "diabetes": 0.22,
    "heart_failure": 0.30,
    "albumin": -0.40,
    "bmi": -0.02,
    "access[T.graft]": 0.15,
    "access[T.catheter]": 0.45,
}


def dialysis_effects() -> pd.Series:
    """Give the true log hazard ratios of `dialysis_registry`, named as a fit names them.

    Example:
        >>> true_ratios = np.exp(js.datasets.dialysis_effects())
    """
    return pd.Series(_EFFECTS, name="true")


def dialysis_registry(
    n: int = 200_000,
    *,
    seed: int = 0,
    facilities: int = 5_000,
    networks: int = 18,
    transplants: bool = False,
) -> pd.DataFrame:
    """Simulate patients who start dialysis over five years. The data are artificial.

    Patients are followed in whole days until death, transplant or the study's end. A quarter die
    within a year. Hazards are proportional within a network, and each network has its own Weibull
    baseline. Patients of one facility share their case mix and, through a Gaussian copula, some
    of their luck; the copula leaves `dialysis_effects` true for the model stratified by network.

    Returns:
        n rows: ``days``, ``died``, ``age`` (years), ``sex``, ``diabetes``, ``heart_failure``,
        ``albumin`` (g/dL), ``bmi``, ``access``, ``facility``, ``network`` and ``enrolled`` (the
        study day on which follow-up began). With `transplants`, also ``outcome``: ``"censored"``,
        ``"death"`` or ``"transplant"``, whose rate is 0.05 a year for everyone.

    Example:
        >>> patients = js.datasets.dialysis_registry(500, facilities=20)

    Reference:
        Bender, Augustin and Blettner (2005), Statistics in Medicine 24, 1713-1723, on the method.
    """
    from scipy import optimize, special

    require_count("n", n, 1)
    require_count("networks", networks, 1)
    require_count("facilities", facilities, networks)
    require_choice("transplants", transplants, (True, False))
    rng = np.random.default_rng(seed)
    facility = rng.integers(facilities, size=n)
    network = facility % networks

    def shared(share: float) -> np.ndarray:
        common = rng.normal(size=facilities)[facility]
        return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=n)

    age = np.clip(63 + 14 * shared(0.1), 18, 95).round()
    male = rng.random(n) < 0.57
    diabetes = shared(0.05) < 0.1
    heart_failure = rng.random(n) < special.expit(-1.2 + 0.025 * (age - 63) + 0.5 * diabetes)
    albumin = np.clip(3.3 - 0.1 * diabetes + 0.6 * shared(0.15), 1, 5.5).round(1)
    bmi = np.clip(np.exp(3.3 + 0.08 * diabetes + 0.22 * rng.normal(size=n)), 14, 65).round(1)
    access = np.digitize(shared(0.2), [-0.6, -0.3])
    columns = [age, male, diabetes, heart_failure, albumin, bmi, access == 1, access == 2]
    score = sum(effect * x for effect, x in zip(_EFFECTS.values(), columns, strict=True))
    risk = np.exp(score + rng.normal(0, 0.1, networks)[network])

    rate = optimize.brentq(lambda r: np.exp(-r * risk).mean() - (1 - _ANNUAL_MORTALITY), 0, 1e3)
    shape = rng.uniform(0.85, 1.05, networks)[network]
    death = _YEAR * (-special.log_ndtr(shared(0.05)) / (rate * risk)) ** (1 / shape)
    enrolled = rng.integers(_STUDY_DAYS, size=n)
    transplant = np.ceil(rng.exponential(_YEAR / _TRANSPLANTS_PER_YEAR, n))
    censoring = np.minimum(_STUDY_DAYS - enrolled, transplant)
    cohort = pd.DataFrame(
        {
            "days": np.ceil(np.minimum(death, censoring)).astype(np.int64),
            "died": (death <= censoring).astype(np.int64),
            "age": age,
            "sex": pd.Categorical.from_codes(male.astype(int), pd.Index(["female", "male"])),
            "diabetes": diabetes.astype(np.int64),
            "heart_failure": heart_failure.astype(np.int64),
            "albumin": albumin,
            "bmi": bmi,
            "access": pd.Categorical.from_codes(access, pd.Index(["fistula", "graft", "catheter"])),
            "facility": facility + 1,
            "network": network + 1,
            "enrolled": enrolled,
        }
    )
    if transplants:
        kind = np.where(death <= censoring, 1, 2 * (transplant == censoring))
        kinds = pd.Index(["censored", "death", "transplant"])
        cohort["outcome"] = pd.Categorical.from_codes(kind, kinds)
    cohort.attrs["source"] = "Simulated by jaxsurv; these are not real patients."
    return cohort
