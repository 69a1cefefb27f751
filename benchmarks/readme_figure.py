"""Runs the README's example, and keeps its figure.

python benchmarks/readme_figure.py
"""

from __future__ import annotations

import re
from typing import Any

from common import ROOT

if __name__ == "__main__":
    names: dict[str, Any] = {}
    exec(re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)[0], names)
    names["figure"].savefig(ROOT / "docs" / "figures" / "more-men.png", dpi=90)
