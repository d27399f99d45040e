"""Linear equations in the coefficients' names, read by a small grammar. The text is never evaluated.

    list     = equation {"," equation}
    equation = sum {"=" sum} | term ["=" sum] | "(" list ")"
    sum      = product {("+" | "-") product}
    product  = factor {("*" | "/") factor}
    factor   = ("+" | "-") factor | "(" sum ")" | number | name | "`" name "`"

A sum alone equals zero, and a = b = c is a = b and b = c. A formula's term gives an equation for each of its columns.
"""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .messages import listing, warn_now

MOST_CHARACTERS, DEEPEST_NESTING = 100_000, 50

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WORD = re.compile(r"[\w.]+")
_CALL = re.compile(r"[^\W\d][\w.]*\([^()]*\)")
_INSIDE_WORD = re.compile(r"[\w.]{2}")
"""It matches at the last character of a name if the word goes on."""
_LEVEL = re.compile(r"(?<=[\w)])\[.*?\](?=:[^\W\d]|$)|(?<=\))(\.(Constant|Linear|Quadratic|Cubic)|\^\d+)(?=:|$)")
"""The level in a column's name, as patsy and formulaic write it: C(g)[T.a], C(g, Poly).Linear. It may hold anything."""
_NEXT_FACTOR = re.compile(r"(?<!:):(?=[^\W\d])")
"""A colon after which another variable of an interaction can start."""
_OPERATORS = {"==": "=", "−": "-", **{sign: sign for sign in "=+-*/(),"}}


class _Token(NamedTuple):
    kind: str
    """"name", "number", "end", or an operator."""
    text: str


class _Mistake(Exception):
    """What is wrong with the text."""


def _possible_terms(name: str) -> list[str]:
    """Return the terms that a column can belong to. pyfixest's g::a:x is of g:x, or of g if "a:x" is a level."""
    variable, has_level, rest = name.partition("::")
    if not has_level:
        return [_LEVEL.sub("", name)]
    others = [_possible_terms(rest[colon.end() :])[0] for colon in _NEXT_FACTOR.finditer(rest)]
    return [f"{variable}:{other}" for other in others] + [variable]


def terms_of(names: Sequence[str]) -> list[str]:
    """Return each column's term: of those that it can belong to, the first that another column can belong to too."""
    possible = [_possible_terms(name) for name in names]
    counts = collections.Counter(term for terms in possible for term in terms)
    return [next((term for term in terms if counts[term] > 1), terms[0]) for terms in possible]


class Names:
    """The coefficients' names, by which text refers to their positions. A name that repeats cannot be used.

    A term stands for those of its columns that are among the positions `estimated`, by default all.
    """

    def __init__(self, names: Sequence[str], estimated: Sequence[int] | None = None) -> None:
        self.names = names
        self.positions: dict[str, list[int]] = collections.defaultdict(list)
        for position, name in enumerate(names):
            self.positions[name].append(position)
        self.positions = dict(self.positions)
        self.terms: dict[str, list[int]] = {}
        """The columns of each term of a formula, such as C(year). Their names are the term's, but for their levels."""
        terms = terms_of(names)
        for position in range(len(names)) if estimated is None else estimated:
            if terms[position] not in self.positions:
                self.terms.setdefault(terms[position], []).append(position)
        swapped = {":".join(term.split(":")[::-1]): columns for term, columns in self.terms.items()}
        self.terms = {term: columns for term, columns in swapped.items() if term not in self.positions} | self.terms
        words = [*names, *self.terms]
        # Without its spaces a name is still found, as I(x**2) is for I(x ** 2). One that is a number needs backticks.
        spellings = {re.sub(r"\s", "", name): name for name in words if re.search(r"[^\w\s]", name)}
        self._spellings = {text: name for text, name in (spellings | {n: n for n in words}).items() if text.strip()}
        self._lengths = sorted({len(text) for text in self._spellings if not _NUMBER.fullmatch(text)}, reverse=True)

    def starting_at(self, text: str, start: int) -> tuple[str, int] | None:
        """Return the longest name that stands at a place in the text as a whole word, and where it ends."""
        for end in (start + length for length in self._lengths if start + length <= len(text)):
            found = text[start:end]
            if found in self._spellings and not _NUMBER.fullmatch(found) and not _INSIDE_WORD.match(text, end - 1):
                return self._spellings[found], end
        return None

    def whole(self, text: str) -> list[int] | None:
        """Return the positions of the name or the term that a whole text is; None if it is neither."""
        name = self._spellings.get(text, text)
        return self.positions.get(name) or self.terms.get(name)

    def position(self, name: str) -> int:
        if name in self.terms:
            raise _Mistake(f"the term {name!r} stands for all its columns, so it can only be a whole left side")
        if name not in self.positions:
            raise _Mistake(f"there is no coefficient {name!r}")
        if len(self.positions[name]) > 1:
            raise _Mistake(f"{name!r} is the name of several coefficients: pass a matrix")
        return self.positions[name][0]


def _tokens(text: str, names: Names) -> Iterator[_Token]:
    at = 0
    while at < len(text):
        number, named = _NUMBER.match(text, at), names.starting_at(text, at)
        if named is not None and (number is None or number.end() < named[1]):
            token, at = _Token("name", named[0]), named[1]
        elif text[at].isspace():
            at += 1
            continue
        elif text[at] == "`":
            if (end := text.find("`", at + 1)) < 0:
                raise _Mistake("a backtick is not closed")
            token, at = _Token("name", text[at + 1 : end]), end + 1
        elif number is not None and not _WORD.match(text, number.end()):
            token, at = _Token("number", number[0]), number.end()
        elif (sign := next((s for s in (text[at : at + 2], text[at]) if s in _OPERATORS), None)) is not None:
            token, at = _Token(_OPERATORS[sign], sign), at + len(sign)
        elif (word := _WORD.match(text, at)) is not None:
            word = _CALL.match(text, at) or word
            raise _Mistake(f"there is no coefficient {word[0]!r}" + (": write a product with *" if number else ""))
        else:
            raise _Mistake(f"{text[at]!r} is neither an operator nor the start of a name")
        yield token
    yield _Token("end", "")


class _Linear(NamedTuple):
    """Σ factors[j]·βⱼ + constant."""

    factors: dict[int, float]
    constant: float

    def times(self, number: float) -> "_Linear":
        return _Linear({j: factor * number for j, factor in self.factors.items()}, self.constant * number)


def _total(terms: Sequence[_Linear]) -> _Linear:
    factors: dict[int, float] = collections.defaultdict(float)
    for term in terms:
        for j, factor in term.factors.items():
            factors[j] += factor
    return _Linear(dict(factors), sum(term.constant for term in terms))


class _Parser:
    """A method for each rule of the grammar."""

    def __init__(self, text: str, names: Names) -> None:
        self._names, self._tokens, self._at = names, list(_tokens(text, names)), 0
        self._has_backticks = "`" in text
        self.numbers_like_names: list[str] = []
        """Numbers that stand as a side or as a term of a sum, and are also the names of coefficients."""

    def _take(self, *kinds: str) -> _Token | None:
        token = self._tokens[self._at]
        self._at += token.kind in kinds
        return token if token.kind in kinds else None

    def _unexpected(self, wanted: str) -> _Mistake:
        token = self._tokens[self._at]
        return _Mistake(f"{'it ends' if token.kind == 'end' else f'it has {token.text!r}'} where {wanted} should come")

    def restrictions(self) -> list[_Linear]:
        """Return the left sides of equations whose right side is zero."""
        found = self._list(0)
        if not self._take("end"):
            raise self._unexpected("an operator")
        return found

    def _list(self, depth: int) -> list[_Linear]:
        found = self._equation(depth)
        while self._take(","):
            found += self._equation(depth)
        return found

    def _opens_equations(self) -> bool:
        """Whether the next token is a parenthesis around equations, and not around a sum."""
        depth = 0
        for at in range(self._at, len(self._tokens)):
            kind = self._tokens[at].kind
            depth += (kind == "(") - (kind == ")")
            if depth <= 0 or kind in ("=", ","):
                break
        return depth > 0 and kind != "end"

    def _equation(self, depth: int) -> list[_Linear]:
        if depth <= DEEPEST_NESTING and self._opens_equations():
            self._take("(")
            found = self._list(depth + 1)
            if not self._take(")"):
                raise self._unexpected("a closing parenthesis")
            return found
        first, *following = self._tokens[self._at : self._at + 2]
        if first.kind == "number" and first.text in self._names.positions and following[0].kind in (",", "end"):
            self._tokens[self._at] = first._replace(kind="name")  # as a number it would be no hypothesis
        if first.kind == "name" and first.text in self._names.terms and following[0].kind in ("=", ",", ")", "end"):
            self._take("name")
            value = self._sum(depth) if self._take("=") else _Linear({}, 0.0)
            return [_total([_Linear({j: 1.0}, 0.0), value.times(-1)]) for j in self._names.terms[first.text]]
        starts, sides = [self._at], [self._sum(depth)]
        while self._take("="):
            starts.append(self._at)
            sides.append(self._sum(depth))
        numbers = [self._tokens[at].text for at, side in zip(starts, sides, strict=True) if not side.factors]
        if not self._has_backticks:  # "= 0" is too usual to mean a column
            self.numbers_like_names += [text for text in numbers if text in self._names.positions and text != "0"]
        return [_total([left, right.times(-1)]) for left, right in itertools.pairwise(sides)] or sides

    def _sum(self, depth: int) -> _Linear:
        starts, terms = [self._at], [self._product(depth)]
        while sign := self._take("+", "-"):
            starts.append(self._at)
            terms.append(self._product(depth).times(-1 if sign.kind == "-" else 1))
        if len(terms) > 1:
            numbers = [self._tokens[at].text for at, term in zip(starts, terms, strict=True) if not term.factors]
            self.numbers_like_names += [text for text in numbers if text in self._names.positions]
        return _total(terms)

    def _product(self, depth: int) -> _Linear:
        result = self._factor(depth)
        while operator := self._take("*", "/"):
            other = self._factor(depth)
            if other.factors and (result.factors or operator.kind == "/"):
                raise _Mistake("it multiplies or divides by a coefficient: pass a function of the coefficients")
            if operator.kind == "*":
                result = other.times(result.constant) if other.factors else result.times(other.constant)
            elif other.constant == 0:
                raise _Mistake("it divides by zero")
            else:
                result = result.times(1 / other.constant)
        return result

    def _factor(self, depth: int) -> _Linear:
        if depth > DEEPEST_NESTING:
            raise _Mistake(f"its parentheses and signs are nested more than {DEEPEST_NESTING} deep")
        if sign := self._take("+", "-"):
            return self._factor(depth + 1).times(-1 if sign.kind == "-" else 1)
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                raise self._unexpected("a closing parenthesis")
            return inner
        if (token := self._take("number", "name")) is None:
            raise self._unexpected("a name or a number")
        if token.kind == "number":
            return _Linear({}, float(token.text))
        return _Linear({self._names.position(token.text): 1.0}, 0.0)


def _read(argument: str, text: str, names: Names) -> list[_Linear]:
    if text in names.positions:
        return [_Linear({names.position(text): 1.0}, 0.0)]
    parser = _Parser(text, names)
    restrictions = parser.restrictions()
    if not all(any(each.factors.values()) for each in restrictions):
        hint = ": put a name that is a number in backticks" if any(map(_NUMBER.fullmatch, names.names)) else ""
        raise _Mistake("one of its equations has no coefficient" + hint)
    if not all(math.isfinite(value) for each in restrictions for value in (each.constant, *each.factors.values())):
        raise _Mistake("a number in it overflows")
    if parser.numbers_like_names:
        number = parser.numbers_like_names[0]
        warn_now(
            f"{argument} {text!r} is read with the number {number}: for the coefficient of that name write `{number}`"
        )
    return restrictions


def read_equations(argument: str, text: str, names: Names) -> tuple[Any, Any]:
    """Return the matrix and the values of matrix·β = values."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"{argument} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}: pass a list, or a matrix"
        )
    if not text.strip() and text not in names.positions:
        raise ValueError(f"{argument} is empty text")
    try:
        restrictions = _read(argument, text, names)
    except _Mistake as mistake:
        shown = text if len(text) <= 200 else text[:200] + "..."
        raise ValueError(
            f"{argument} {shown!r} is no linear equation in the coefficients {listing(names.names, most=30)}: {mistake}"
        ) from None
    matrix = np.zeros((len(restrictions), len(names.names)))
    for row, restriction in zip(matrix, restrictions, strict=True):
        row[list(restriction.factors)] = list(restriction.factors.values())
    return matrix, np.array([0.0 - restriction.constant for restriction in restrictions])
