"""What the commands print on stdout."""

import dataclasses
import json
import logging
from typing import Any

from avng_dask.result import Result


def show(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=1))
        return
    for name, value in result.items():
        if value not in (None, [], {}):
            say(f"{name}: {', '.join(map(str, value)) if isinstance(value, list) else value}")


def say(text: str) -> None:
    """Users' text may hold control characters, which a terminal would obey."""
    print("".join(letter if letter.isprintable() else "?" for letter in text))


def show_result(result: Result, as_json: bool) -> None:
    show({name: value for name, value in dataclasses.asdict(result).items() if name != "seconds"}, as_json)
    stages = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in result.seconds.items())
    logging.getLogger("avng_dask").info("Stages: %s", stages)
