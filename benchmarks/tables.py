"""Set a workload's records out in Markdown."""

from typing import Any

import numpy as np


def table(records: list[dict[str, Any]], last: str = "Answers differ by") -> str:
    lines = [
        f"| | First call (s) | Warm (s) | Spread | Warm ÷ top row | Peak MB (added) | {last} |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for record in records:
        if "warm" not in record:
            state = "skipped" if "skipped" in record else "failed"
            lines.append(f"| {record['contender']} | {state}: {record[state]} | | | | | |")
            continue
        once = len(record["seconds"]) == 1
        gap = f"{record['gap']:.0e}" if record.get("gap") else ""
        cells = [
            record["contender"],
            f"{record['first']:.3g}",
            "run once" if once else f"{record['warm']:.3g}",
            "" if once else f"{record['spread']:.2f}",
            f"{record['warm'] / records[0].get('warm', np.nan):.3g}",
            f"{record['peak_mb']:,.0f} ({record['extra_mb']:,.0f})"
            if record.get("extra_mb", 0) >= 1
            else "",
            gap + " DISAGREES" * (record.get("agrees") is False),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    note = f"\nTop row: compile {records[0]['compile']:.3g} s.\n" if "compile" in records[0] else ""
    return "\n".join(lines) + "\n" + note
