"""One process of a two-process job on the loopback interface, for test_devices.py."""

import functools
import json
import os
import sys
import time
from pathlib import Path

import jax
import jaxlib._jax
import pandas as pd
from jax.experimental import multihost_utils

import jaxsurv as js

rank, port, scenario = int(sys.argv[1]), sys.argv[2], sys.argv[3]
js.cox  # noqa: B018  (loading the models must not start a backend)
gloo = jaxlib._jax.make_gloo_tcp_collectives
jaxlib._jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address,
    2,
    rank,
    coordinator_bind_address=address,
    initialization_timeout=60,
    heartbeat_timeout_seconds=10,
    shutdown_timeout_seconds=3 if scenario == "recipe" else 60,
)

if scenario == "recipe":
    manual = (Path(__file__).parents[2] / "docs/methods/scale.md").read_text()
    recipe = manual.partition("## Several hosts")[2].split("```")[1].splitlines()[1:]

    def slow_print(*results):
        time.sleep(5)  # past the limit for shutting down
        print(*results)

    script = "\n".join(line for line in recipe if "initialize(" not in line)
    exec(script, {"print": slow_print})
    sys.exit()

d = pd.read_csv(sys.argv[4])
formula = "Surv(entry, time, event) ~ age + stage"

if scenario == "killed":
    calls = []

    def dying(age):
        calls.append(None)
        if rank == 1 and len(calls) > 15:
            os.kill(os.getpid(), 9)
        return age

    print(js.cox(formula + " + dying(w)", js.scan(d[rank::2], distributed=True, spill=False)).coef)
    sys.exit()

results = {}
gather = multihost_utils.process_allgather


def noting_the_first(values):
    results.setdefault("began", time.time())
    return gather(values)


multihost_utils.process_allgather = noting_the_first
jax.process_index()  # starts the backend, at which the processes meet
time.sleep(rank)
results["arrived"] = time.time()
shares = {
    "uneven": [d[d.stage != "I"], d[d.stage == "I"]],
    "no events": [d[d.event == 1], d[d.event == 0]],
    "empty": [[], d],
}
for name, parts in shares.items():
    fit = js.cox(formula, js.scan(parts[rank], distributed=True), strata="site", cluster="family")
    results[name] = [*fit.coef, *fit.se, fit.loglik, fit.baseline().at_risk.sum().item()]
scan = js.scan(shares["uneven"][rank], distributed=True)
results["weibull"] = js.parametric(formula, scan).coef.tolist()
results["flexible"] = js.flexible(formula, scan, df=2).se.tolist()
results["varying"] = js.cox(formula, scan, varying={"age": [10]}).se.tolist()
causes = "Surv(entry, time, event * (1 + treated), censored=0) ~ age"
results["fine_gray"] = js.fine_gray(causes, scan, cause=1).se.tolist()
results["causes"] = js.cause_specific(causes, scan, robust=True).se.tolist()
results["logrank"] = js.logrank("Surv(time, event) ~ stage", scan).statistic
try:
    js.cox(formula, js.scan(d.assign(age=d.age / (1 - rank)), distributed=True))
except js.DataError as error:
    results["error"] = str(error)
print(json.dumps(results))
