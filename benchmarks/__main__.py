"""Run workloads and print Markdown tables:  python -m benchmarks [workload ...]"""

import argparse
import compileall
import fnmatch
import json
import os
import platform
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from benchmarks import (
    after_cox,
    cliffs,
    competing,
    counting,
    cox,
    curves,
    facilities,
    files,
    flexible,
    follow_up,
    harness,
    hazards,
    predictions,
    refits,
    research,
    scale,
    tables,
    whole_analysis,
    wide,
    worker,
)

WORKLOADS = (
    whole_analysis.WORKLOADS
    | cox.WORKLOADS
    | after_cox.WORKLOADS
    | curves.WORKLOADS
    | cliffs.WORKLOADS
    | counting.WORKLOADS
    | competing.WORKLOADS
    | facilities.WORKLOADS
    | files.WORKLOADS
    | flexible.WORKLOADS
    | follow_up.WORKLOADS
    | hazards.WORKLOADS
    | predictions.WORKLOADS
    | refits.WORKLOADS
    | research.WORKLOADS
    | scale.WORKLOADS
    | wide.WORKLOADS
)
PACKAGES = (
    "jaxsurv jax numpy pandas coxstream survival lifelines scikit-survival coxdev torchsurv "
    "comprisk pycox flax"
)


def environment() -> dict[str, str]:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        cpu = info.read_text().partition("model name")[2].partition("\n")[0].strip("\t: ") or cpu
    found = {"CPU": cpu, "cores": str(os.cpu_count()), "Python": platform.python_version()}
    installed = {package.name: package.version for package in metadata.distributions()}
    found |= {name: installed[name] for name in PACKAGES.split() if name in installed}
    # Asked of another process, so that this one holds no device.
    ask = "import jax; print(jax.devices()[0].device_kind)"
    found["device"] = subprocess.check_output([sys.executable, "-c", ask], text=True).strip()
    if shutil.which("Rscript"):
        query = ["Rscript", "-e", "cat(format(packageVersion('survival')))"]
        found["R survival"] = subprocess.run(query, capture_output=True, text=True).stdout
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=", ".join(WORKLOADS))
    parser.add_argument("workloads", nargs="*", default=["*"], help="names or wildcard patterns")
    parser.add_argument("--skip", action="append", default=[], help="omit matching contenders")
    parser.add_argument("--json", type=Path, help="also write every figure to this file")
    parser.add_argument("--page", type=Path, help="rewrite this page from `## Results` on")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        key, folder = options.child
        worker.serve(WORKLOADS[key].contenders, Path(folder) / "data.parquet")
        return 0

    # An installed package has its bytecode, as the peers do.
    compileall.compile_dir(Path(__file__).parents[1] / "jaxsurv", quiet=1)
    keys = [k for k in WORKLOADS if any(fnmatch.fnmatch(k, p) for p in options.workloads)]
    if not keys:
        parser.error(f"no such workload; choose from {', '.join(WORKLOADS)}")
    report = {"environment": environment(), "records": []}
    machine = ", ".join(f"{name} {value}" for name, value in report["environment"].items())
    print(f"{machine}\n\n{tables.HEADER}")
    records = []
    for key in keys:
        found = harness.run(key, WORKLOADS[key], options.skip)
        print(tables.rows(WORKLOADS[key].title, found), flush=True)
        records += found
        if options.json:
            options.json.write_text(json.dumps(report | {"records": records}, indent=1))
    if options.page:
        method = options.page.read_text(encoding="utf-8").partition("## Results")[0]
        results = tables.page({key: WORKLOADS[key].title for key in keys}, records)
        options.page.write_text(f"{method}## Results\n\n{machine}.\n{results}", encoding="utf-8")
    return int(any("failed" in record or record.get("agrees") is False for record in records))


if __name__ == "__main__":
    sys.exit(main())
