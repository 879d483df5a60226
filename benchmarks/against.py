"""Time this checkout against a commit:  python -m benchmarks.against COMMIT [workload ...]"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks import harness
from benchmarks.__main__ import WORKLOADS

ROOT = Path(__file__).parents[1]
DEFAULT = ["cox-small", "cox-frame", "cox-untied", "cox-wide"]
HEADER = (
    "| Workload | Warm (s) | ÷ its | First, empty store (s) | ÷ its | First, stored (s) "
    "| Over warm ÷ `import jax` | Peak MB | ÷ its |\n|---|" + "--:|" * 8
)


def import_time() -> float:
    code = "import time; t = time.perf_counter(); import jax; print(time.perf_counter() - t)"
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))


def compare(key: str, label: str, old: Path, starts: int) -> str:
    """Start each side afresh several times, in turn; then time the last two warm."""
    firsts = {"old": [], "empty": [], "stored": []}
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        harness.write(WORKLOADS[key].data(), Path(scratch) / "data.parquet")
        imports, latest = [], {}
        for start in range(starts):
            imports.append(import_time())
            command = ["env", f"XDG_CACHE_HOME={scratch}/{start}", sys.executable]
            command += ["-m", "benchmarks", "--child", key, scratch]
            for side, found in firsts.items():
                latest[side] = harness.Process(command, stack, old if side == "old" else ROOT)
                found.append(latest[side].call(label))
                assert "seconds" in found[-1], found[-1]
                if side == "empty" or start < starts - 1:
                    latest.pop(side).child.communicate()
        records = {side: {"contender": label, "seconds": []} for side in latest}
        for _ in range(harness.MOST_ROUNDS):
            for side, process in latest.items():
                time.sleep(harness.PAUSE)
                harness.take_turn(records[side], process)
    gap = harness.gap(*(firsts[side][0]["answer"] for side in ("stored", "old")))
    assert gap < 1e-8, f"the answers to {key} differ by {gap:.0e}"
    warm = {side: min(record["seconds"]) for side, record in records.items()}
    first = {side: median(r["seconds"][0] for r in found) for side, found in firsts.items()}
    peak = {side: median(r["peak_mb"] for r in found) for side, found in firsts.items()}
    highest = max(peak["empty"], peak["stored"])
    figures = [warm["stored"], warm["stored"] / warm["old"], first["empty"]]
    figures += [first["empty"] / first["old"], first["stored"]]
    figures += [(first["stored"] - warm["stored"]) / median(imports)]
    cells = [
        *(f"{figure:.3g}" for figure in figures),
        f"{highest:,.0f}",
        f"{highest / peak['old']:.2f}",
    ]
    return f"| {WORKLOADS[key].title} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("workloads", nargs="*", default=DEFAULT, help="a name, or name:contender")
    parser.add_argument("--starts", type=int, default=5, help="fresh processes for each side")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxsurv"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", old], check=True)
        shutil.copytree(ROOT / "benchmarks", Path(old) / "benchmarks")
        print(HEADER)
        for key, _, label in (name.partition(":") for name in options.workloads):
            label = label or next(iter(WORKLOADS[key].contenders))
            print(compare(key, label, Path(old), options.starts), flush=True)


if __name__ == "__main__":
    main()
