"""Run each R script in a scratch folder, and compare its answers with those stored here.

Name scripts to run only those. With --write, the new files replace the stored ones.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
TOLERANCE = 1e-4  # other versions of R and its packages stop their searches elsewhere


def numbers(node):
    if isinstance(node, dict | list):
        parts = node.values() if isinstance(node, dict) else node
        return [value for part in parts for value in numbers(part)]
    return [node] if isinstance(node, int | float) else [np.nan] * (node is None)


def agrees(new, old):
    made, stored = (np.array(numbers(json.loads(path.read_text()))) for path in (new, old))
    known = ~np.isnan(stored)  # later versions give limits for a survival of 0
    return len(made) == len(stored) and np.allclose(made[known], stored[known], TOLERANCE, 1e-7)


def remake(script, write):
    """Give the outcome in a few words, and whether it is a failure."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(
            HERE, Path(scratch, "reference"), ignore=shutil.ignore_patterns("*.json")
        )
        Path(scratch, "data", "samples").mkdir(parents=True)
        ran = subprocess.run(
            ["Rscript", "make.R", script], cwd=folder, capture_output=True, text=True
        )
        if lacking := re.search(r"no package called .([\w.]+)", ran.stderr):
            return f"FAILED, as R lacks {lacking[1]}", True
        if ran.returncode:
            return f"FAILED: {ran.stderr.strip()[-300:]}", True
        made = sorted(folder.glob("*.json"))
        if write:
            shutil.copytree(folder, HERE, dirs_exist_ok=True)
        differing = [path.name for path in made if not agrees(path, HERE / path.name)]
        return f"DIFFERS in {', '.join(differing)}" if differing else "agrees", bool(differing)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*")
    parser.add_argument("--except", dest="left_out", nargs="+", default=[], metavar="SCRIPT")
    parser.add_argument("--write", action="store_true")
    options, failed = parser.parse_args(), False
    if shutil.which("Rscript") is None:
        sys.exit("Rscript is not on the path. Install R, to remake its answers.")
    every = {path.name for path in HERE.glob("*.R")} - {"make.R", *options.left_out}
    for name in options.scripts or sorted(every):
        outcome, wrong = remake(name, options.write)
        print(f"{name}: {outcome}", flush=True)
        failed |= wrong
    sys.exit(failed)
