"""Rewrites the tables of docs/settings.md from the settings' own descriptions: `python -m tools.settings_page`."""

from __future__ import annotations

import re
from pathlib import Path

from avng_dask.science import ScienceSettings
from avng_dask.settings import MATCH_SETTINGS, AnalysisSettings, Settings, default_text, description

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"


def sections() -> dict[str, list[str]]:
    """The settings under each heading. One that belongs nowhere else is under Running."""
    named = {
        "Settings that change L2": list(ScienceSettings.model_fields),
        "Choosing a delivery's files": ["line", "date", "obs_file", "loc_file", "gain_file"],
        "Reading a finished cube": [
            name for name in AnalysisSettings.model_fields if name not in Settings.model_fields
        ],
        "Match-ups": [*MATCH_SETTINGS, "date_order"],
    }
    placed = {name for names in named.values() for name in names}
    return named | {"Running": [name for name in Settings.model_fields if name not in placed]}


def table(names: list[str]) -> str:
    rows = ["| Name | Default | Meaning |", "|---|---|---|"]
    for name in names:
        default = f"`{default_text(name)}`" if default_text(name) else ""
        rows.append(f"| `{name}` | {default} | {description(name)} |")
    return "\n".join(rows) + "\n"


def rewritten(page: str) -> str:
    """The page, with the first table under each heading made anew."""
    for heading, names in sections().items():
        start = page.index(f"\n## {heading}\n")
        old = re.compile(r"(^\|.*\n)+", re.MULTILINE).search(page, start)
        assert old is not None
        page = page[: old.start()] + table(names) + page[old.end() :]
    return page


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
