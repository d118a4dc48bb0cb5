"""What the commands print on stdout."""

import dataclasses
import json
import logging
from typing import Any

from avng_dask.errors import printable
from avng_dask.result import Result


def show(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=1))
        return
    for name, value in result.items():
        if value not in (None, [], {}):
            say(f"{name}: {', '.join(map(str, value)) if isinstance(value, list) else value}")


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_brief, value))
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "-" if value is None else str(value)


def _show_table(rows: list[dict[str, Any]], indent: str) -> None:
    rows = [row for row in rows if row.get("pixels") != 0] or rows  # of two dozen minerals, most are absent
    columns = [[title, *(_brief(row[title]) for row in rows)] for title in rows[0]]
    for cells in zip(*([cell.ljust(max(map(len, column))) for cell in column] for column in columns), strict=True):
        say((indent + "  ".join(cells)).rstrip())


def _show_report(report: dict[str, Any], indent: str = "") -> None:
    """Lists of records are tables, and a matrix has a row to a line."""
    for name, value in report.items():
        rows = value if isinstance(value, list) and value and isinstance(value[0], dict | list) else None
        if not rows and not isinstance(value, dict):
            if value not in (None, []):
                say(f"{indent}{name}: {_brief(value)}")
            continue
        say(f"{indent}{name}:")
        if isinstance(value, dict):
            _show_report(value, f"{indent}  ")
        elif rows and isinstance(rows[0], dict):
            _show_table(rows, f"{indent}  ")
        elif rows:
            width = max(len(_brief(cell)) for row in rows for cell in row)
            for row in rows:
                say(f"{indent}  " + " ".join(_brief(cell).rjust(width) for cell in row))


def say(text: str) -> None:
    print(printable(text))


def show_map(made: Any, as_json: bool) -> None:
    """`made` is the MapResult of a verb that was given a file."""
    files = {"file": made.file, "picture": made.picture}
    if as_json:
        return show(files | {"others": made.others} | made.report, as_json)
    show(files | made.others, as_json)
    # The warnings were logged, and `avng info` shows the provenance.
    _show_report({name: value for name, value in made.report.items() if name not in ("warnings", "provenance")})


def show_provenance(facts: dict[str, Any]) -> None:
    """`facts` are what `info` says of an output."""
    provenance = facts["provenance"]
    show({"kind": facts["kind"]} | {name: provenance.get(name) for name in ("command", "release", "resampled")}, False)
    for source in provenance["sources"]:
        state = source["state"] + (f" ({source['reason']})" if "reason" in source else "")
        settings = ", ".join(f"{name}={value}" for name, value in source["settings"].items()) or "default"
        run = f"{source['flight_id']}, run {source['run_key']}, {state}"
        say(f"source: {run}; verdict {source['verdict']}; settings {settings}")
    for each in provenance["inputs"]:
        hashes = "".join(f", {name} {value}" for name, value in each.items() if name.endswith("sha256"))
        say(f"input: {each.get('file') or each['object']}{hashes}")
    for warning in facts["warnings"]:
        say(f"warning: {warning}")


def show_files(files: dict[str, str], as_json: bool) -> None:
    """`files` are by flight id."""
    show({"files": files} if as_json else files, as_json)


def locations(result: Result) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(result).items() if name != "seconds"}


def show_result(result: Result, as_json: bool) -> None:
    show(locations(result), as_json)
    stages = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in result.seconds.items())
    logging.getLogger("avng_dask").info("Stages: %s", stages)
