"""The field data stored with a line. Each submission is a file of its own, so two at once cannot lose each other's.

field.json holds what they add up to. Where there are no submissions, as in older products, it is the only record.
"""

from __future__ import annotations

import hashlib
import json
import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Observation
from avng_dask.formats.tables.sniffer import split_choice
from avng_dask.raster.products.product import Product
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
_WARNINGS_FORMAT_VERSION = 1
_SUBMISSION_NAME = re.compile(r"(?P<number>\d{6,})-[0-9a-f]{16}\.json")


class FieldData(NamedTuple):
    observations: list[Observation]
    settings: dict[str, Any]
    """The match-up settings given with them."""

    def to_json(self) -> dict[str, Any]:
        items = [item.to_json() for item in self.observations]
        return {"format_version": FORMAT_VERSION, "settings": self.settings, "observations": items}

    def says_the_same(self, other: FieldData) -> bool:
        ours, theirs = (sorted(json.dumps(item.to_json()) for item in data.observations) for data in (self, other))
        return ours == theirs and self.settings == other.settings


_EMPTY = FieldData([], {})


class _Submission(NamedTuple):
    """The field data of one call of `validate`, or those found beside one delivery."""

    data: FieldData
    replaces_all: bool
    moved_from: list[str]
    """Where the files given now lay when they were given before."""

    @classmethod
    def read(cls, file: Location) -> _Submission | None:
        stored = file.read_json()
        if stored is None:
            return None
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise AvngError(f"{file}: this file is from a newer avng-dask; upgrade")
            data = FieldData([Observation.from_json(item) for item in stored["observations"]], stored["settings"])
        except (KeyError, TypeError, AttributeError):
            raise AvngError(f"{file}: is damaged; 'avng validate --replace' starts the field data afresh") from None
        return cls(data, stored.get("replaces_all", False), stored.get("moved_from", []))

    def write(self, folder: Location, number: int) -> None:
        """Submissions that race share a number, and the hash of their content puts them in order."""
        text = json.dumps(self.data.to_json() | {"replaces_all": self.replaces_all, "moved_from": self.moved_from})
        (folder / f"{number:06}-{hashlib.sha256(text.encode()).hexdigest()[:16]}.json").write(text)

    def after(self, earlier: FieldData) -> FieldData:
        """`earlier` with this submission added, in place of whatever it gives again."""
        new = self.data.observations
        files = {item.given_in for item in new} | set(self.moved_from)
        identities, readings = {item.identity for item in new}, {_reading(item) for item in new if item.times}
        kept = [
            item
            for item in earlier.observations
            if item.given_in not in files and item.identity not in identities and _reading(item) not in readings
        ]
        return FieldData(kept + new, earlier.settings | self.data.settings)


def _file_name(item: Observation) -> str:
    return item.given_in.rsplit("/", 1)[-1]


def _reading(item: Observation) -> tuple[object, ...]:
    """A key for a measurement that stays the same when a copy of its table corrects the station's position."""
    return _file_name(item), item.name, item.quantity, tuple(item.times[:1])


def _file_signatures(item: Observation) -> set[tuple[object, ...]]:
    """Keys by which a measurement's table is recognised after it has been moved, or renamed too."""
    signatures: set[tuple[object, ...]] = {(item.name, item.quantity, _file_name(item))}
    if item.times:
        signatures.add((item.name, item.quantity, item.times[0]))
    return signatures


def _is_gone(given_in: str) -> bool:
    try:
        file, _ = split_choice(Location.of(given_in))
        return file.entry() is None and not file.is_folder()
    except (PermissionError, AvngError):  # out of our reach, so it may well be there
        return False


def _moved_files(earlier: list[Observation], new: list[Observation]) -> list[str]:
    """The former locations of the files that `new` comes from."""
    signatures = {signature for item in new for signature in _file_signatures(item)}
    alike = {item.given_in for item in earlier if signatures & _file_signatures(item)}
    return sorted(filter(_is_gone, alike - {item.given_in for item in new} - {""}))


def _number(name: str) -> int:
    return int(name.split("-")[0])


def submissions(product: Product) -> list[str]:
    """The file names of a line's submissions, oldest first. The field data change only when this list does."""
    names = filter(_SUBMISSION_NAME.fullmatch, product.field_submissions.files(depth=1))
    return sorted(names, key=lambda name: (_number(name), name))


def _sum(product: Product, names: list[str]) -> FieldData:
    counted = []
    for name in reversed(names):
        if submission := _Submission.read(product.field_submissions / name):
            counted.append(submission)
            if submission.replaces_all:
                break
    data = _EMPTY
    for submission in reversed(counted):
        data = submission.after(data)
    return data


def stored_field_data(product: Product, names: list[str]) -> FieldData:
    """What the submissions `names` add up to."""
    if names:
        return _sum(product, names)
    only = _Submission.read(product.field_data)
    return only.data if only else _EMPTY


def add_submission(product: Product, new: FieldData, *, replace: bool, among: Sequence[Observation] = ()) -> None:
    """Adds `new`, or with `replace` starts afresh. A file given again replaces itself, wherever it now lies.

    `among` is all that was given to a campaign. Those files replace themselves too, though none of it is this line's.
    """
    names = submissions(product)
    earlier = _EMPTY if replace else stored_field_data(product, names)
    if not names and earlier != _EMPTY:
        # A racing run may have begun the submissions, and written field.json from them, since we looked.
        if submissions(product):
            return add_submission(product, new, replace=replace, among=among)
        _Submission(earlier, False, []).write(product.field_submissions, 0)
    moved = _moved_files(earlier.observations, [*new.observations, *among])
    given_again = {item.given_in for item in among} & {item.given_in for item in earlier.observations}
    submission = _Submission(new, replace, [*moved, *sorted(given_again)])
    if replace or not submission.after(earlier).says_the_same(earlier):
        submission.write(product.field_submissions, _number(names[-1]) + 1 if names else 1)
    for file in moved:
        log.info("%s: is no longer there, so the file given now takes its place", file)
    return None


def write_summary(product: Product, data: FieldData) -> None:
    """Writes field.json."""
    product.field_data.write(json.dumps(data.to_json()))


def read_unused(product: Product) -> dict[str, str]:
    """A warning for each field file that lay beside the delivery and could not be read, by the file's name."""
    match product.field_warnings.read_json():
        case None:
            return {}
        case {"warnings": dict(warnings)}:
            return {name: str(warning) for name, warning in warnings.items()}
    raise AvngError(f"{product.field_warnings}: not the warnings that a product stores; remove it")


def write_unused(product: Product, warnings: dict[str, str]) -> None:
    """They stay with the line, so that every later report repeats them."""
    if warnings:
        product.field_warnings.write_json({"format_version": _WARNINGS_FORMAT_VERSION, "warnings": warnings})
    elif product.field_warnings.entry():
        product.field_warnings.remove()


def forget_mended(product: Product, given: list[Observation]) -> None:
    """Drops the warning of each file of which a readable one, of the same name, is now `given`."""
    if warnings := read_unused(product):
        names = {_file_name(item).partition("#")[0] for item in given}
        write_unused(product, {name: text for name, text in warnings.items() if name.rsplit("/", 1)[-1] not in names})
