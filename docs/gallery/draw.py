"""Redraw the gallery by running its page."""

import os
import re
from pathlib import Path

os.chdir(Path(__file__).parent)
page = Path("index.md").read_text(encoding="utf-8")
exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
