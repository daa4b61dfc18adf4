"""Cut a file in Eclipse's input language into keywords, records and numbers.

A keyword starts a line, and words after it are a remark. A slash ends a record, and the rest of its
line is ignored, as is all that follows `--`. The item `n*v` stands for n times v, and `n*` for n
defaults.
"""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.notation import parse_number
from dolfinx_slod.io.grid_formats.sheet import STARTS_WITH_VALUE, numbered_lines

# Keywords that change arrays, with the place of the changed array's name in each record.
EDITS = {
    **dict.fromkeys(("EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "COPYBOX"), 0),
    **dict.fromkeys(("EQUALREG", "ADDREG", "MULTIREG", "OPERATE", "OPERATER"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}
# The name of values that no keyword precedes, as in some included files and in the lists
# that Fortran writes.
UNNAMED = "VALUES"

_CLOSED_NUMBERS = re.compile(r"^[-+\d.eEdD*,\t \u00a0]*+/(?:\s|--|$)", re.MULTILINE)
_REPEAT = re.compile(r"^[-+\d.eEdD,\t ]*+(?<=\d)\*", re.MULTILINE)
_EQUALS = re.compile(r"^(?:EQUALS|SPECGRID|DIMENS)\b", re.MULTILINE)
_KEYWORD = re.compile(r"\s*(?!(?i:nan|inf)\b)([A-Za-z][\w+-]*)(?!\S)")
# SKIP300 is for the compositional simulator alone.
_SKIP = re.compile(r"\s*+(SKIP(?:[13]00)?|ENDSKIP)(?![\w+])", re.IGNORECASE)
_BEFORE_END = re.compile(r"(?:'[^']*'|[^/-]|-(?!-))*+")
_ITEM = re.compile(r"'[^']*+'|\S++")
# Keywords whose one record lists the names of arrays, perhaps without quotes.
_LISTS_NAMES = re.compile(r"RPT(?:GRIDL?|INIT|PROPS|REGS|SOL|SCHED|RST)|OUTSOL")
# A count of more digits than this is past any limit, and Python may refuse to convert it.
_REPEAT_COUNT = re.compile(r"0*[1-9]\d{0,17}")


@dataclass
class Record:
    """The lines of a record by their numbers, and whether a slash has closed it."""

    lines: list[tuple[int, str]] = field(default_factory=list)
    closed: bool = False

    def runs(self, decimal: str | None = None) -> Iterator[tuple[int, int, str]]:
        """Yield the line, the repeat count and the text of each item. A default has no text."""
        for number, line in self.lines:
            for item in _ITEM.findall(line if decimal == "," else line.replace(",", " ")):
                count, star, value = item.partition("*")
                if star and _REPEAT_COUNT.fullmatch(count):
                    yield number, int(count), value
                else:
                    yield number, 1, item

    def items(self, length: int) -> list[str]:
        """Return the first items without quotes, filled up with defaults."""
        items: list[str] = []
        for _, count, value in self.runs():
            items += [value.strip("'\" ").upper()] * min(count, length)
        return (items + [""] * length)[:length]


@dataclass
class Keyword:
    """A keyword with the number of its line and its records."""

    name: str
    line: int
    records: list[Record] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.name} in line {self.line}"

    @property
    def first(self) -> Record:
        """Its first record, or an empty one."""
        return self.records[0] if self.records else Record()

    @property
    def holds_numbers(self) -> bool:
        """Whether it starts with a number, as an array does."""
        return any(STARTS_WITH_VALUE.match(line) for _, line in self.first.lines[:1])

    def numbers(self, expected: int, decimal: str | None) -> Floats:
        """Return the values of an array. Repeats are expanded only if their total is right."""
        values = array("d")
        counts = array("q")
        total = 0
        if not self.records:
            raise SLODValueError(f"{self} has no values. Give it some, or remove it.")
        for number, count, item in self.first.runs(decimal):
            value = parse_number(item, decimal or ".")
            if value is None:
                cause = f"{item[:40]!r}, which is not a number" if item else f"{count}* defaults"
                raise SLODValueError(
                    f"Line {number} holds {cause}. Give {self.name} a value there."
                )
            total += count
            require_value_count(total)
            values.append(value)
            counts.append(count)
        if not self.first.closed and self.name != UNNAMED:
            raise SLODValueError(f"{self} has no closing slash. Add it, if the file is whole.")
        if any(record.lines for record in self.records[1:]):
            raise SLODValueError(f"{self} has values after its slash. Remove one or the other.")
        if total != expected:
            raise SLODValueError(
                f"{self} has {total} values for {expected} cells. Correct `shape`, or look for "
                "missing values."
            )
        return np.repeat(values, counts)


def is_eclipse(text: str) -> bool:
    """Tell whether a slash closes a list of numbers, or a list has a repeat count."""
    first_value = STARTS_WITH_VALUE.search(text)
    start = first_value.start() if first_value else len(text)
    closed = "/" in text and (_CLOSED_NUMBERS.search(text, start) or _EQUALS.search(text))
    return bool(closed or ("*" in text and _REPEAT.search(text, start)))


def find_keywords(text: str) -> list[Keyword]:
    """Return the keywords of a file in their order."""
    keywords = [Keyword(UNNAMED, 1)]
    for number, line in _lines_in_force(text):
        keyword = keywords[-1]
        data, closes = _without_comment(line, keyword)
        match = _KEYWORD.match(data)
        if match and not _awaits_records(keyword):
            keyword = Keyword(match[1].upper(), number)
            keywords.append(keyword)
            data = data[match.end() :]
            if not (closes or keyword.name == "TITLE" or STARTS_WITH_VALUE.match(data)):
                continue
        if not data.strip() and not closes:
            continue
        if not keyword.records or keyword.records[-1].closed:
            keyword.records.append(Record())
        if data.strip():
            keyword.records[-1].lines.append((number, data))
        keyword.records[-1].closed = closes
    return keywords


def _lines_in_force(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines but for those from SKIP to ENDSKIP, which may hold anything, anywhere."""
    skipping = False
    for number, line in numbered_lines(text):
        if switch := _SKIP.match(line):
            skipping = switch[1].upper() in ("SKIP", "SKIP100") or (
                skipping and switch[1].upper() == "SKIP300"
            )
        elif not skipping:
            yield number, line


def _without_comment(line: str, keyword: Keyword) -> tuple[str, bool]:
    """Return the data in a line, and whether a slash follows it."""
    start = line.lstrip()
    # To a simulator, two slashes end what is open. Elsewhere some programs use them for comments.
    if start.startswith("#") or (
        start.startswith("//") and start.strip("/ \t") and not _awaits_records(keyword)
    ):
        return "", False
    if "/" not in line:
        return line.partition("--")[0], False
    match = _BEFORE_END.match(line)
    end = match.end() if match else 0
    return line[:end], line.startswith("/", end)


def _awaits_records(keyword: Keyword) -> bool:
    """Tell whether a name starts a record and not a keyword: edits end with an empty record."""
    if keyword.name == "TITLE":
        return not keyword.records
    if _LISTS_NAMES.fullmatch(keyword.name):
        return not any(record.closed for record in keyword.records)
    ended = any(not record.lines for record in keyword.records[-1:])
    return keyword.name in EDITS and not ended
