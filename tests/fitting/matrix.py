"""Write the manual's page of what each model takes, from the table of capabilities."""

from jaxsurv.fitting.capabilities import CLASHES, FEATURES, MODELS
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "what-goes-together.md"
OPENING = """\
# What goes together

A model takes any of its ✓ features together, but for the pairs listed below. A scan may be on
several hosts. A dash is no option of that model's. A number points to the reason for a refusal,
which is also the error's message.
"""


def page():
    reasons = {}

    def number(refusal):
        return str(reasons.setdefault(refusal, len(reasons) + 1))

    def cell(model, feature):
        if feature in model.refuses:
            return f"no ({number(model.refuses[feature])})"
        return "✓" if feature in model.allows else "-"

    lines = [OPENING, f"| | {' | '.join(f'`{name}`' for name in MODELS)} |"]
    lines.append("|---" + "|:-:" * len(MODELS) + "|")
    for feature, label in FEATURES.items():
        cells = [cell(model, feature) for model in MODELS.values()]
        lines.append(f"| {label} | {' | '.join(cells)} |")
    lines += ["", "| This | cannot be combined with |", "|---|---|"]
    for feature, label in FEATURES.items():
        others = [(FEATURES[b], refusal) for (a, b), refusal in CLASHES.items() if a == feature]
        if others:
            listed = ", ".join(f"{other} ({number(refusal)})" for other, refusal in others)
            lines.append(f"| {label} | {listed} |")
    lines += ["", "Those marked † have a statistical meaning, and are not built.", ""]
    lines += [f"{at}. {'† ' * own.has_meaning}{own.reason}" for own, at in reasons.items()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
