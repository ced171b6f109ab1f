"""The header and the segments of an `.nl` file, checked against each other. No count in it is trusted with memory."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.bounds import MAX_VARIABLES
from ..problem.layout import MAX_CONSTRAINTS
from . import operators
from .streams import Binary, Stream, Text

MAX_NESTING = 100_000
NUMBER, VARIABLE = -1, -2  # Codes beside those of the operators.
_LEAST_FIELDS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # On each line of the header after the first.
_SETS = frozenset({"sosno", "sos"})
_NUMBERS = {"n": "d", "l": "i", "s": "h"}
_LIMITS = ("dd", "d", "d", "", "d")  # By their kind: both, upper, lower, none, equal.


class Refused(ValueError):
    """The file is sound, but holds what we cannot solve."""


class NoValueFits(ValueError):
    """A variable's bounds leave it none, so the model is infeasible."""


class Header(NamedTuple):
    """With the names that Gay gives its counts."""

    options: list[int]  # which a `.sol` file repeats
    vbtol: float | None
    n_var: int
    n_con: int
    n_obj: int
    nonlinear: list[int]  # variables: nlvc, nlvo and nlvb
    discrete: list[int]  # nbv, niv, nlvbi, nlvci and nlvoi
    entries: list[int]  # of the J and of the G segments
    defined: int  # variables
    refusal: str  # what it shows that we cannot solve


@dataclass
class Segments:
    """Every expression lies in `codes` and `values`, in prefix order. An operator's value counts its arguments."""

    codes: array[int] = field(default_factory=lambda: array("b"))
    values: array[float] = field(default_factory=lambda: array("d"))
    trees: dict[tuple[str, int], slice] = field(default_factory=dict)  # by "V", "C" or "O" and index, in order
    linear: dict[tuple[str, int], list[tuple[int, float]]] = field(default_factory=dict)
    maximize: dict[int, bool] = field(default_factory=dict)
    limits: dict[str, np.ndarray] = field(default_factory=dict)  # (count, 2) by "r" and "b"
    start: dict[int, float] = field(default_factory=dict)


def _counts(text: Text, least: int) -> list[int]:
    if not (words := (line := text.line()).split()):
        raise EOFError
    if len(words) < least or not all(word.isdigit() and len(word) < 12 for word in words):
        raise ValueError(f"{line[:40].decode('latin_1')!r} is not the {least} or more counts due there")
    return [*map(int, words), 0, 0, 0, 0]


def _read_header(text: Text, content: bytes) -> tuple[Header, Stream]:
    if not (line := text.line()):
        raise EOFError
    kind, (count, *given) = line[:1].lower(), line[1:].split() or [b"0"]
    if kind not in (b"g", b"b") or not count.isdigit():
        raise ValueError("an .nl file begins with g or b and a number. Have the modelling language write one")
    options = [int(word) for word in given[: int(count[:2])]]
    vbtol = float(given[len(options)]) if options[1:2] == [3] and len(given) > len(options) else None
    sizes, kinds, _, nonlinear, (_, functions, arithmetic, *_), discrete, entries, _, defined = (
        _counts(text, least) for least in _LEAST_FIELDS
    )
    refusal = "logical constraints" if sizes[5] else "complementarity constraints" if kinds[2] or kinds[3] else ""
    refusal += ", which are not supported" * bool(refusal)
    n, m, objectives = sizes[:3]
    for size, most, what in ((n, MAX_VARIABLES, "variables"), (m, MAX_CONSTRAINTS, "constraints")):
        refusal = f"{size:,} {what}, where at most {most:,} would fit" if size > most else refusal
    if not n or max(nonlinear) > n or sum(discrete) > n or max(objectives, functions, sum(defined)) > len(content):
        raise ValueError("the counts of its header cannot be true" if n else "it has no variable")
    header = Header(options, vbtol, n, m, objectives, nonlinear[:3], discrete[:5], entries[:2], sum(defined), refusal)
    return header, text if kind == b"g" else Binary(content, text.offset, ">" if arithmetic == 2 else "<")


class Reader:
    """A fault is a `ValueError` that says where it is."""

    def __init__(self, content: bytes) -> None:
        # Only text can have another line end, or the mark that an editor puts first.
        content = content.removeprefix(b"\xef\xbb\xbf")
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if content[:1] != b"b" else content
        self._stream: Stream = (text := Text(content))
        self._found = Segments()
        try:
            self.header, self._stream = _read_header(text, content)
        except (EOFError, ValueError) as error:
            raise self._located(error) from None

    def _located(self, error: Exception) -> ValueError:
        if isinstance(error, EOFError):
            return ValueError(f"it is cut short, at {self._stream.place}")
        return error if isinstance(error, Refused) else ValueError(f"at {self._stream.place}, {error}")

    def _index(self, index: int, count: int, what: str) -> int:
        if not 0 <= index < count:
            raise ValueError(f"there is {what} {index}, but the header gives only {count}")
        return index

    def _variable(self, index: int) -> int:
        if not 0 <= index < self.header.n_var and ("V", index) not in self._found.trees:
            raise ValueError(f"variable {index} is not one of the header's, and has not been defined")
        return index

    def _operator(self) -> tuple[int, int]:
        """Its code, and how many arguments follow."""
        (code,) = self._stream.fields("i")
        if code in operators.WITH_TEXT:
            raise Refused(f"it has {operators.WITH_TEXT[code]} on text, and only numbers are supported")
        if code not in operators.RULES:
            raise ValueError(f"o{code} is no operator that is known here")
        count = operators.RULES[code][0] or self._stream.fields("i")[0]
        if not (code != operators.SUM) <= count < 2**31:
            raise ValueError(f"o{code} cannot have {count} arguments")
        return code, 2 * count if code == operators.PIECEWISE else count

    def _tree(self, key: tuple[str, int]) -> None:
        stream, codes, values, due = self._stream, self._found.codes, self._found.values, [1]
        if key in self._found.trees:
            raise ValueError(f"{key[0]}{key[1]} comes a second time")
        first = len(codes)
        while due:
            due[-1] -= 1
            if (letter := stream.letter()) == "o":
                code, value = self._operator()
                due.append(value)
                if len(due) > MAX_NESTING:
                    raise ValueError(f"an expression nests more than {MAX_NESTING:,} deep")
            elif letter == "v":
                code, value = VARIABLE, self._variable(stream.fields("i")[0])
            elif letter in _NUMBERS:
                code, value = NUMBER, stream.fields(_NUMBERS[letter])[0]
            elif not letter:
                raise EOFError
            elif letter == "h":
                raise Refused("it has text in an expression, and only numbers are supported")
            else:
                raise ValueError(f"{letter!r} stands where an expression should go on")
            if value != value or (abs(value) > 2**53 and letter != "n"):
                raise ValueError(f"{value} is no number that can stand there")
            codes.append(code)
            values.append(value)
            while due and not due[-1]:
                due.pop()
        self._found.trees[key] = slice(first, len(codes))

    def _pairs(self, count: int, size: int, what: str) -> list[tuple[int, float]]:
        self._index(count, size + 1, f"a count of {what}s of")
        pairs = [self._stream.fields("id") for _ in range(count)]
        return [(self._index(index, size, what), value) for index, value in pairs]

    def _terms(self, key: tuple[str, int], count: int) -> None:
        if key in self._found.linear:
            raise ValueError(f"the linear part of {key[0]}{key[1]} comes a second time")
        terms = self._pairs(count, self.header.n_var + self.header.defined * (key[0] == "V"), "variable")
        if not all(math.isfinite(weight) for _, weight in terms):
            raise ValueError("a coefficient is not finite")
        self._found.linear[key] = [(self._variable(index), weight) for index, weight in terms]

    def _limit(self) -> tuple[float, float]:
        (kind,) = self._stream.fields("c")
        if kind == 5:
            raise Refused("it has complementarity constraints, which are not supported")
        form = _LIMITS[self._index(kind, len(_LIMITS), "a limit of kind")]
        given = self._stream.fields(form) if form else []
        if any(map(math.isnan, given)):
            raise ValueError("a limit is not a number")
        return given[0] if kind in (0, 2, 4) else -math.inf, given[-1] if kind in (0, 1, 4) else math.inf

    def _suffix(self) -> None:
        """Any but a special ordered set is a hint, such as a scale or a priority, which does not change the model."""
        kind, count, name = self._stream.fields("iis")
        given = [self._stream.fields("id" if kind & 4 else "ii")[1] for _ in range(count)]
        if name in _SETS and any(given):
            raise Refused(f"it has special ordered sets (the suffix {name}). Write them with binary variables")

    def _segment(self, letter: str) -> None:
        header, fields_fn, found = self.header, self._stream.fields, self._found
        kind, count, what = ("C", header.n_con, "constraint") if letter in "CJ" else ("O", header.n_obj, "objective")
        match letter:
            case "C":
                self._tree((kind, self._index(fields_fn("i")[0], count, what)))
            case "O":
                index, sense = fields_fn("ii")
                found.maximize[index] = bool(self._index(sense, 2, "a sense of"))
                self._tree((kind, self._index(index, count, what)))
            case "V":
                index, terms, _ = fields_fn("iii")
                self._index(index - header.n_var, header.defined, "defined variable")
                self._terms(("V", index), terms)
                self._tree(("V", index))
            case "J" | "G":
                index, terms = fields_fn("ii")
                self._terms((kind, self._index(index, count, what)), terms)
            case "r" | "b" if letter not in found.limits:
                limits = [self._limit() for _ in range(header.n_con if letter == "r" else header.n_var)]
                found.limits[letter] = np.reshape(limits, (-1, 2))
            case "x":
                found.start.update(self._pairs(fields_fn("i")[0], header.n_var, "variable"))
            case "d":  # Multipliers to start from.
                self._pairs(fields_fn("i")[0], header.n_con, "constraint")
            case "k":  # The lengths of the Jacobian's columns.
                for _ in range(self._index(fields_fn("i")[0], header.n_var, "a count of columns of")):
                    fields_fn("i")
            case "S":
                self._suffix()
            case "F":
                raise Refused(f"it calls the imported function {fields_fn('iiis')[3]}. Write that out in the model")
            case _:
                raise ValueError(f"{letter!r} begins no segment that can stand there. The header's counts may be wrong")

    def _check_whole(self) -> None:
        header, found = self.header, self._found
        counts = [
            (sum(key[0] == kind for key in found.trees), due, what)
            for kind, due, what in (("C", header.n_con, "constraints"), ("O", header.n_obj, "objectives"))
        ]
        counts += [(len(found.limits.get("b", ())), header.n_var, "variables' bounds")]
        counts += [(len(found.limits.get("r", ())), header.n_con, "constraints' limits")]
        for kind, due, what in zip("CO", header.entries, ("Jacobian", "gradients")):
            own = sum(len(terms) for key, terms in found.linear.items() if key[0] == kind)
            counts += [(own, due, f"entries of the {what}")]
        for own, due, what in counts:
            if own != due:
                raise ValueError(f"it has {own:,} {what}, and its header says {due:,}. It may be cut short")

    def segments(self) -> Segments:
        """The rest of the file."""
        if self.header.refusal:
            raise Refused(f"it has {self.header.refusal}")
        try:
            while letter := self._stream.letter():
                self._segment(letter)
        except (EOFError, ValueError) as error:
            raise self._located(error) from None
        self._check_whole()
        return self._found
