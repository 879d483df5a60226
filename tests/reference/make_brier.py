"""Regenerates brier.json with scikit-survival (the answers are from 0.28)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv.metrics import (
    brier_score,
    concordance_index_ipcw,
    cumulative_dynamic_auc,
    integrated_brier_score,
)
from sksurv.util import Surv

here = Path(__file__).parent
d = pd.read_csv(here / "cohort.csv")
# Without ties, packages agree on which side of a time the censoring curve is read.
outcome = Surv.from_arrays(d.event, d.time + np.arange(1, len(d) + 1) / 1000)
times = [5.5, 12.5, 30.5]
survival = np.exp(-np.outer(np.exp(0.03 * (d.age[:80] - 60)), times) / 25)
answers = {
    "times": times,
    "brier": brier_score(outcome, outcome[:80], survival, times)[1].tolist(),
    "auc": cumulative_dynamic_auc(outcome, outcome[:80], d.age[:80], times)[0].tolist(),
    "integrated": integrated_brier_score(outcome, outcome[:80], survival, times),
    "uno": concordance_index_ipcw(outcome, outcome[:80], d.age[:80], tau=30.5)[0],
}
(here / "brier.json").write_text(json.dumps(answers) + "\n")
