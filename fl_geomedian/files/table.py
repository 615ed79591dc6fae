"""Read points from a CSV file in any common dialect, and write tables safely."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.checks.types import Floats
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.numerals import is_numeral, read_numeral
from fl_geomedian.files.text import MIB, NotUnicode, read_text

_LARGEST = 256 * MIB
_LABEL = re.compile(r"|#|((client|node|peer|site)[ _-]?)?(id|name|index)?|unnamed: 0", re.I)
# This matches a number with a unit, or a marker for a missing value.
_DAMAGED = re.compile(r"[+-]?[\d.,]+ ?[^\W\d]{1,3}|#?n/?a|null|none", re.I)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average|median", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    """The content of a CSV file, with one point for each row."""

    points: Floats
    names: list[str]  # Each row's text cells, or its number if it has none.
    columns: list[str] | None  # The headings of the numeric columns, if there is a header.


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Unclear(Exception):
    def __init__(self, row: _Row, problem: str) -> None:
        super().__init__(f"line {row.line}: {problem}")


def read_table(
    path: Path,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    note: Note = warnings.warn,
) -> Table:
    """Read a CSV file, detecting its delimiter, title, header, name columns and decimal mark.

    Parameters
    ----------
    path
        The file to read.
    decimal, header, encoding
        The decimal mark, whether the first row is a header, and the text encoding. Each is needed
        only if the file is ambiguous.
    note
        Called with a message if the encoding had to be guessed.

    Returns
    -------
    Table
        The points, with the names of their rows and columns.

    Raises
    ------
    ValueError
        If the file is invalid or ambiguous. The message names the line.

    Examples
    --------
    ::

        points = read_table(Path("updates.csv"), decimal=",").points
    """
    try:
        rows, delimiter = _split(_decode(path, encoding, note))
        heading, body = _heading_and_body(rows, header)
        numeric = _numeric_columns(heading, body)
        decimal = decimal or _decimal_mark(body, numeric, delimiter)
        points = [[_number(row, column, decimal) for column in numeric] for row in body]
        labels = sorted({*range(len(body[0].cells))} - {*numeric})
        names = [" ".join(filter(None, (row.cells[k] for k in labels))) for row in body]
        if _TOTAL.fullmatch(names[-1]):
            raise _Unclear(body[-1], f"{quoted(names[-1])} looks like a summary; remove the line")
    except (_Unclear, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from None
    names = [name or f"row {number}" for number, name in enumerate(names, 1)]
    columns = [heading.cells[k] for k in numeric] if heading else None
    return Table(np.array(points), names, columns)


def _decode(path: Path, encoding: str | None, note: Note) -> str:
    """Read a file as Unicode, or else as Windows-1252 with a note.

    The guess is safe, because digits are the same in every code page.
    """
    try:
        return read_text(path, _LARGEST, encoding=encoding)
    except NotUnicode:
        if encoding:
            raise
    text = read_text(path, _LARGEST, encoding="cp1252", errors="backslashreplace")
    cells = re.split(r'[\n\t,;|"]', text)
    words = [cell.strip() for cell in cells if not cell.isascii() or "\\x" in cell]
    note(
        f"{path} is not UTF-8, and was read as Windows-1252: {listed(words, 3)}. "
        "If that is wrong, name its code page with --encoding"
    )
    return text


def _split(text: str) -> tuple[list[_Row], str]:
    declared = re.match(r"sep=(.)\n", text)
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text.split("\n") if re.search(r"\d", line)]
    common = [d for d in "\t;|, " if 2 * sum(d in line.strip() for line in lines) > len(lines)]
    delimiter = declared[1] if declared else [*common, ","][0]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in cells]
        comment = cells and cells[0].startswith("# ") and not any(map(is_numeral, cells))
        if any(cells) and not comment and not (declared and reader.line_num == 1):
            while not cells[-1]:
                cells.pop()
            rows.append(_Row(reader.line_num, cells))
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > 4 * len(text) + 1000:  # Padding the short rows would take too long.
        widest = max(rows, key=lambda row: len(row.cells))
        raise _Unclear(widest, f"it has {width} columns, and most other lines have far fewer")
    return [_Row(line, cells + [""] * (width - len(cells))) for line, cells in rows], delimiter


def _heading_and_body(rows: list[_Row], header: bool | None) -> tuple[_Row | None, list[_Row]]:
    def filled(row: _Row) -> int:
        return sum(map(bool, row.cells))

    start = next((k for k, row in enumerate(rows) if any(map(is_numeral, row.cells))), None)
    if start is None:
        raise _Unclear(rows[-1] if rows else _Row(1, []), "the file has no row of numbers")
    above = rows[:start]
    first, *rest = rows[start:]
    if above and filled(above[-1]) >= max(filled(first) - 1, min(filled(first), 2)):
        return above[-1], [first, *rest]
    if header is None and rest:  # A header may consist of column numbers.
        texts = [cell for cell in first.cells if not is_numeral(cell)]
        digits = [cell for cell in first.cells if is_numeral(cell)]
        counts = any(digits == [str(k + n) for k in range(len(digits))] for n in (0, 1))
        labelled = any(texts) or (not first.cells[0] and bool(rest[0].cells[0]))
        header = counts and labelled and all(map(_LABEL.fullmatch, texts))
        fractions = all(re.search(r"\d[.,]\d", "".join(row.cells)) for row in rest)
        if counts and digits[0] == "0" and len(digits) > 2 and fractions and not texts:
            raise _Unclear(first, "is this a header or a point? Pass --header or --no-header")
    if header and rest:
        return first, rest
    return None, [first, *rest]


def _numeric_columns(heading: _Row | None, body: list[_Row]) -> list[int]:
    numeric: list[int] = []
    for column in range(len(body[0].cells)):
        cells = [row.cells[column] for row in body]
        if heading and not numeric and _LABEL.fullmatch(heading.cells[column]):
            continue
        # A column of names contains no number at all. Any other column is numeric, even if some of
        # its values are invalid.
        worded = all(re.search(r"[^\W\d]|\d[-/:]\d|^$", cell) for cell in cells)
        damaged = all(_DAMAGED.fullmatch(cell) for cell in cells)
        if any(map(is_numeral, cells)) or damaged or not worded:
            numeric.append(column)
    if not numeric:
        raise _Unclear(body[0], "no column holds numbers throughout")
    return numeric


def _decimal_mark(body: list[_Row], numeric: list[int], delimiter: str) -> str:
    votes: Counter[str] = Counter()
    ambiguous = None
    for row in body:
        for cell in (row.cells[column] for column in numeric):
            point, comma = read_numeral(cell, "."), read_numeral(cell, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point is not None and ("," in cell or ("." in cell and delimiter == ";")):
                ambiguous = ambiguous or (row, cell)
    if ambiguous and not votes:
        problem = (
            f"is {quoted(ambiguous[1])} a fraction or thousands? Pass --decimal . or --decimal ,"
        )
        raise _Unclear(ambiguous[0], problem)
    return "," if votes[","] > votes["."] else "."


def _number(row: _Row, column: int, decimal: str) -> float:
    cell = row.cells[column]
    value = read_numeral(cell, decimal)
    if value is not None:
        return value
    if not cell:
        raise _Unclear(row, f"column {column + 1} is empty, though other rows have a number there")
    mark = f" with the decimal mark {decimal!r}" if is_numeral(cell) else ""
    raise _Unclear(row, f"{quoted(cell)} in column {column + 1} is not a number{mark}")


def write_table(path: Path, rows: Iterable[Sequence[Any]], note: Note | None = None) -> None:
    """Write CSV atomically. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def escape_formula(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        if risky and note:
            note(f"{quoted(cell)} got an apostrophe in {path}, or a spreadsheet would run it")
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text).writerows([escape_formula(cell) for cell in row] for row in rows)
    write_text(path, text.getvalue())
