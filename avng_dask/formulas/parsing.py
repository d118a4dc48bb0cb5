"""From a formula's text to its terms, by recursive descent. From loosest to tightest: or, and, not, comparisons, sums,
products, signs, powers."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formulas import functions
from avng_dask.formulas.terms import Band, Classes, Measure, Number, Operation, Span, Term
from avng_dask.spectroscopy.features import bands_needed

BAND = re.compile(r"r(?:rs)?_?(\d+(?:\.\d+)?)", re.IGNORECASE | re.ASCII)
RESERVED = ("and", "or", "not", "nan", "pi")

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)|(?P<name>[a-z_]\w*(?:\.\d+)?)
    |(?P<text>"[^"]*"|'[^']*')|(?P<mark>\*\*|[<>=!]=|&&|\|\||[-+*/^<>(),:&|])|(?P<other>\S))""",
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
_SPELLINGS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or"}
# What pasting from a paper brings.
_TYPESET = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u2264": "<=", "\u2265": ">=", "\u00a0": " "}
_CONSTANTS = {"nan": math.nan, "pi": math.pi}
_LONGEST, _DEEPEST_NESTING, _DEEPEST_TERM, _MOST_CLASSES = 4000, 30, 200, 255
_SOLAR_NM = (250, 3000)


class _Token(NamedTuple):
    kind: str
    text: str
    column: int

    @property
    def word(self) -> str:
        return "" if self.kind == "text" else _SPELLINGS.get(self.text, self.text.lower())


class _Parser:
    def __init__(self, text: str, known: Mapping[str, Term], title: str) -> None:
        self._known, self._title, self._nesting, self._at = known, title, 0, 0
        if len(text) > _LONGEST:
            raise AvngError(f"{title}: is longer than {_LONGEST} characters")
        text = text.translate(str.maketrans(_TYPESET))
        found = ((match, str(match.lastgroup)) for match in _TOKEN.finditer(text))
        self._tokens = [_Token(kind, match[kind], match.start(kind) + 1) for match, kind in found]
        self._tokens.append(_Token("end", "", len(text) + 1))

    def _error(self, cause: str, token: _Token | None = None) -> AvngError:
        return AvngError(f"{self._title}: {cause} (at character {(token or self._next).column})")

    def _unexpected(self, wanted: str) -> AvngError:
        found = "it ends" if self._next.kind == "end" else f"found {self._next.text[:30]!r}"
        return self._error(f"expected {wanted}, but {found}")

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self, *words: str) -> str | None:
        if (word := self._next.word) not in words:
            return None
        self._at += 1
        return word

    def _expect(self, word: str) -> None:
        if not self._take(word):
            raise self._unexpected(repr(word))

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._nesting += 1
        if self._nesting > _DEEPEST_NESTING:
            raise self._error("is nested too deeply")
        yield
        self._nesting -= 1

    def whole(self) -> Term:
        term = self._or()
        if self._next.kind != "end":
            raise self._unexpected("an operator")
        if not term.spans:
            raise AvngError(f"{self._title}: uses no band; write the one near 860 nm as R860")
        if term.depth > _DEEPEST_TERM:
            raise AvngError(f"{self._title}: has more than {_DEEPEST_TERM} steps in a row")
        return term

    def _chain(self, operators: Mapping[str, Callable[..., np.ndarray]], operand: Callable[[], Term]) -> Term:
        term = operand()
        while word := self._take(*operators):
            term = Operation(operators[word], term, operand())
        return term

    def _or(self) -> Term:
        with self._nested():
            return self._chain({"or": functions.OR}, lambda: self._chain({"and": functions.AND}, self._not))

    def _not(self) -> Term:
        if not self._take("not"):
            return self._comparison()
        with self._nested():
            return Operation(functions.NOT, self._not())

    def _comparison(self) -> Term:
        """`a < b < c` is `a < b and b < c`."""
        left, rules = self._sum(), list[Term]()
        while word := self._take(*functions.COMPARISONS):
            right = self._sum()
            rules.append(Operation(functions.COMPARISONS[word], left, right))
            left = right
        return reduce(partial(Operation, functions.AND), rules) if rules else left

    def _sum(self) -> Term:
        return self._chain(functions.SUMS, lambda: self._chain(functions.PRODUCTS, self._signed))

    def _signed(self) -> Term:
        if sign := self._take("+", "-"):
            with self._nested():
                return self._signed() if sign == "+" else Operation(np.negative, self._signed())
        base = self._atom()
        if not self._take("^"):
            return base
        with self._nested():
            return Operation(np.power, base, self._signed())

    def _atom(self) -> Term:
        token = self._next
        if self._take("("):
            term = self._or()
            self._expect(")")
            return term
        if token.kind not in ("number", "name") or token.word in ("and", "or", "not"):
            raise self._unexpected("a band such as R860, a number or a function")
        self._at += 1
        if token.kind == "number":
            return Number(float(token.text))
        if self._take("("):
            return self._classes() if token.word == "classes" else self._call(token)
        if band := BAND.fullmatch(token.text):
            return Band(self._wavelength(float(band[1]), token))
        if token.word in _CONSTANTS:
            return Number(_CONSTANTS[token.word])
        if token.word not in self._known:
            raise self._unknown("index", token, list(self._known), "; write the band near 860 nm as R860")
        return self._known[token.word]

    def _unknown(self, kind: str, token: _Token, names: list[str], advice: str = "") -> AvngError:
        alike = difflib.get_close_matches(token.word, names, 1)
        return self._error(
            f"there is no {kind} {token.text[:30]!r}{f'; is it {alike[0]}?' if alike else advice}", token
        )

    def _wavelength(self, number: float, token: _Token) -> float:
        if not _SOLAR_NM[0] <= number <= _SOLAR_NM[1]:
            raise self._error(f"{number:g} is no wavelength in nm", token)
        return number

    def _classes(self) -> Term:
        rules: dict[str, Term] = {}
        while not rules or self._take(","):
            token = self._next
            name = token.text.strip("\"'").strip()
            if token.kind not in ("name", "text", "number") or not name:
                raise self._unexpected("a class's name")
            if name in rules or len(rules) == _MOST_CLASSES:
                raise self._error(
                    f"the class {name[:30]!r} is given twice" if name in rules else "has too many classes"
                )
            self._at += 1
            self._expect(":")
            rules[name] = self._or()
        self._expect(")")
        return Classes(rules)

    def _call(self, token: _Token) -> Term:
        name, every = token.word, [*functions.OF_VALUES, *functions.OF_SPANS, *functions.OF_GAUSSIANS]
        if name not in every:
            raise self._unknown("function", token, [*every, "classes"])
        arguments = [self._or()]
        while self._take(","):
            arguments.append(self._or())
        self._expect(")")
        if name not in functions.OF_VALUES:
            return self._measure(token, arguments)
        function = functions.OF_VALUES[name]
        if not function.fewest <= len(arguments) <= function.most:
            count = f"{function.fewest}{' or more' if function.most > function.fewest else ''}"
            raise self._error(f"{name} takes {count} value{'s' * (function.most > 1)}, not {len(arguments)}", token)
        if name == "nd":  # as the report writes it: nd(862, 661)
            arguments = [
                Band(term.number) if isinstance(term, Number) and term.number >= _SOLAR_NM[0] else term
                for term in arguments
            ]
        return Operation(function.compute, *arguments)

    def _measure(self, token: _Token, arguments: list[Term]) -> Term:
        name, numbers = token.word, [term.number for term in arguments if isinstance(term, Number)]
        example = f"{name}(2150, 2250{', 2, 1' if name in functions.OF_GAUSSIANS else ''})"
        if not len(numbers) == len(arguments) == example.count(",") + 1 or not numbers[0] < numbers[1]:
            raise self._error(f"{name} takes plain numbers, the lower wavelength first, as in {example}", token)
        low, high = (self._wavelength(number, token) for number in numbers[:2])
        if name in functions.OF_SPANS:
            function = functions.OF_SPANS[name]
            return Measure(function.compute, Span(low, high, function.fewest_bands))
        count, which = numbers[2:]
        if count not in range(1, functions.MOST_GAUSSIANS + 1) or which not in range(1, int(count) + 1):
            raise self._error(f"{name} fits 1 to {functions.MOST_GAUSSIANS} Gaussians, and gives one of those", token)
        compute = partial(functions.of_gaussian, functions.OF_GAUSSIANS[name], int(count), int(which))
        return Measure(compute, Span(low, high, bands_needed(int(count))))


def parse(text: str, known: Mapping[str, Term], title: str) -> Term:
    """`known` has the terms that it may use by name, in lower case. `title` starts any error."""
    return _Parser(text, known, title).whole()
