"""Set a workload's records out in Markdown."""

from typing import Any

import numpy as np


def table(records: list[dict[str, Any]]) -> str:
    lines = [
        "| | First call (s) | Warm (s) | Warm ÷ top row | Peak MB (added) | Answers differ by |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for record in records:
        if "warm" not in record:
            state = "skipped" if "skipped" in record else "failed"
            lines.append(f"| {record['contender']} | {state}: {record[state]} | | | | |")
            continue
        once = len(record["seconds"]) == 1
        gap = f"{record['gap']:.0e}" if record.get("gap") else ""
        cells = [
            record["contender"],
            f"{record['first']:.3g}",
            "run once" if once else f"{record['warm']:.3g}",
            f"{record['warm'] / records[0].get('warm', np.nan):.3g}",
            f"{record['peak_mb']:,.0f} ({record['extra_mb']:,.0f})"
            if record.get("extra_mb", 0) >= 1
            else "",
            gap + " DISAGREES" * (record.get("agrees") is False),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    stages = [
        f"{name} {records[0][name]:.3g} s" for name in ("compile", "transfer") if name in records[0]
    ]
    note = f"\nTop row: {', '.join(stages)}.\n" if stages else ""
    return "\n".join(lines) + "\n" + note
