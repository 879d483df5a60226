"""Set the records out in Markdown: one table for each question."""

from fnmatch import fnmatch
from typing import Any

# A workload goes under the first question with a pattern that matches it.
QUESTIONS = {
    "How long does a whole analysis take?": "analysis-*",
    "How fast is a Cox fit?": "cox-* text-dates",
    "How fast are many fits of one cohort?": "refits bootstrap",
    "How fast is all that follows one?": "after-cox curves matched-pairs auc",
    "How long does a script of one fit take?": "process-*",
    "What if the data is on disk?": "read-* scan-*",
    "How fast is a cohort described?": "split time-updated rates km-* logrank-* many-groups",
    "How fast are facilities compared?": "frailty-* smr-*",
    "How fast are parametric and discrete hazards?": (
        "weibull royston-* gengamma* intervals* turnbull* logit-* person-months"
    ),
    "What if there are many columns?": "lasso-* smooths screening many-levels wide-ridge",
    "How fast are losses, networks and simulations?": "loss-* training power",
    "How fast are competing risks and states?": "*",
}
HEADER = (
    "| Work | By | First call (s) | Warm (s) | Spread | ÷ ours | Peak MB | Differs by |\n"
    "|---|---|--:|--:|--:|--:|--:|--:|"
)


def _cells(record: dict[str, Any], top: dict[str, Any]) -> list[str]:
    if "warm" not in record:
        state = "skipped" if "skipped" in record else "failed"
        return [f"{state}: {' '.join(record[state].split())}", *[""] * 5]
    once, ratio = len(record["seconds"]) == 1, record["warm"] / top.get("warm", float("nan"))
    compared = record is not top and top["contender"].startswith("jaxsurv")
    measured = record.get("peak_mb") and not record["workload"].startswith(("process", "analysis"))
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    return [
        f"{record['first']:.3g}",
        "run once" if once else f"{record['warm']:.3g}",
        "" if once else f"{record['spread']:.2f}",
        (f"**{shown}**" if ratio < 1 else shown) * compared,
        f"{record['peak_mb']:,.0f}" if measured else "",
        (f"{record['gap']:.0e}" if record.get("gap") else "")
        + " DISAGREES" * (record.get("agrees") is False),
    ]


def rows(title: str, records: list[dict[str, Any]]) -> str:
    lines = (
        [title * (own is records[0]), own["contender"], *_cells(own, records[0])] for own in records
    )
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def page(titles: dict[str, str], records: list[dict[str, Any]]) -> str:
    """`titles` are those of the workloads that were run."""
    found: dict[str, list[str]] = {question: [] for question in QUESTIONS}
    for key, title in titles.items():
        question = next(
            q for q, own in QUESTIONS.items() if any(fnmatch(key, p) for p in own.split())
        )
        found[question].append(rows(title, [own for own in records if own["workload"] == key]))
    return "".join("\n".join([f"\n### {q}\n", HEADER, *own, ""]) for q, own in found.items() if own)
