"""Writes the tables of docs/warnings.md from the package's kinds of warning."""

from itertools import groupby
from pathlib import Path

from saeme_pymc.notices import kinds

PAGE = Path(__file__).parents[1] / "docs" / "warnings.md"
MARK = "<!-- The rest is written by tests/warnings_page.py. -->\n"


def page():
    lines = [PAGE.read_text("utf-8").split(MARK)[0] + MARK.strip()]
    for topic, some in groupby(kinds().items(), lambda pair: pair[1].topic):
        lines += ["", f"## {topic}", "", "| Code | Severity | What it means | What to do |"]
        lines.append("|---|---|---|---|")
        for code, kind in some:
            remedy = kind.remedy.replace("|", "\\|")
            lines.append(f"| `{code}` | {kind.severity} | {kind.plain} | {remedy} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
