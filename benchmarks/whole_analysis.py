"""A whole analysis in a new process, from the CSV file to the predictions."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Workload

SCRIPTS = Path(__file__).with_name("scripts")
OURS = [sys.executable, SCRIPTS / "analysis.py"]
CRUDE = ["age", "sex", "stage", "grade", "smoking", "region", "bmi", "charlson"]
# The curves' groups, and then the models. The last is tested, and predicts.
PLAN = [
    "stage",
    *CRUDE,
    "age + sex",
    "age + sex + stage + grade",
    "age + sex + stage + grade + smoking + bmi + charlson",
    " + ".join(CRUDE),
]
# What filled the store: other formulas, on another cohort.
EARLIER_PLAN = [
    "smoking",
    "bmi",
    "grade + sex",
    "stage * sex + age + strata(smoking)",
    "age + I(age**2) + region + smoking",
    "region + stage + grade + charlson + smoking",
]


def cancer_registry(n, years=5, seed=0):
    """Five factors as text and three numbers. Stage, smoking and BMI have gaps."""
    random = np.random.default_rng(seed)
    factors = {
        "sex": ["female", "male"],
        "stage": ["I", "II", "III", "IV"],
        "grade": ["high", "low", "middle"],
        "smoking": ["current", "former", "never"],
        "region": ["east", "islands", "midlands", "north", "south", "west"],
    }
    frame = pd.DataFrame({"id": 10_000_000 + random.permutation(n)})
    frame["age"] = random.normal(66, 11, n).round()
    frame["bmi"] = random.normal(27, 4, n).round(1)
    frame["charlson"] = random.poisson(1.2, n)
    score = 0.03 * (frame["age"] - 66) + 0.15 * frame["charlson"]
    for name, levels in factors.items():
        codes = random.integers(len(levels), size=n)
        frame[name] = np.array(levels)[codes]
        score += random.normal(0, 0.3, len(levels))[codes]
    death = random.exponential(1300 / np.exp(score - score.mean()))
    censoring = np.minimum(random.uniform(0, 730 * years, n), 365 * years)
    frame["days"] = np.ceil(np.minimum(death, censoring)).astype(int)
    frame["died"] = (death <= censoring).astype(int)
    for name in ("stage", "smoking", "bmi"):
        frame[name] = frame[name].mask(random.random(n) < 0.04)
    return frame


class Analysis:
    """One contender's script, with its files. Every run starts from the same store of kernels."""

    def __init__(self, command, filled, frame):
        if shutil.which(command[0]) is None:
            raise ImportError(name=command[0])
        self.command, self.scratch = command, tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        (self.folder / "earlier").mkdir()
        if filled:
            self.write(cancer_registry(len(frame) * 6 // 10, years=8, seed=1), EARLIER_PLAN)
            self("earlier")
        self.write(frame, PLAN)

    def write(self, frame, plan):
        frame.to_csv(self.folder / "cohort.csv", index=False)
        (self.folder / "plan.txt").write_text("\n".join([*plan, ""]))

    def prepare(self):
        shutil.rmtree(self.folder / "store", ignore_errors=True)
        shutil.copytree(self.folder / "earlier", self.folder / "store")
        return ("store",)

    def __call__(self, store):
        import matplotlib

        environment = os.environ | {
            "XDG_CACHE_HOME": str(self.folder / store),
            "JAXSURV_NO_CACHE": "0",
            "MPLCONFIGDIR": matplotlib.get_cachedir(),  # its list of fonts is made once for good
        }
        command = [*self.command, "cohort.csv", "plan.txt"]
        output = subprocess.check_output(command, cwd=self.folder, env=environment, text=True)
        return np.array(output.splitlines()[-1].split(), float)


CONTENDERS = {
    "jaxsurv, after another cohort": partial(Analysis, OURS, True),
    "jaxsurv, with an empty store": partial(Analysis, OURS, False),
    "R, with fread": partial(Analysis, ["Rscript", SCRIPTS / "analysis.R"], False),
}
WORKLOADS = {
    f"analysis-{name}": Workload(
        f"A whole analysis: {n:,} rows", partial(cancer_registry, n), CONTENDERS
    )
    for name, n in (("1k", 1000), ("20k", 20_000), ("200k", 200_000), ("2m", 2_000_000))
}
