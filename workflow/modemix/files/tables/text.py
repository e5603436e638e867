"""Decode text and split it into a table of numbers, however it was saved."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.limits import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_HEADER_LINES,
    MAX_LINES,
    MAX_TABLE_BYTES,
)
from modemix.files.stream import foreign_format, read_bytes
from modemix.files.tables.numerals import is_number, parse_rows
from modemix.spectra import Array

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT_MARKS = "#%!`"
# These start as comments do, but stand for a number that a spreadsheet could not give.
CELL_ERROR = r"#(?:DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!|#{2,20}[,;\t][-\d])"
_COMMENT = re.compile(rf"(?!{CELL_ERROR})[{_COMMENT_MARKS}]")
_TRAILING_COMMENT = re.compile(rf"\s(?!{CELL_ERROR})#")
_MAX_LINE_LENGTH = 64 * MAX_COLUMNS


@dataclass(frozen=True)
class Table:
    """Numbers in rows and columns, and the text above them."""

    #: The comments, titles and column names above the first row.
    header: tuple[str, ...]
    #: Shape (rows, columns). Empty cells and columns of words are NaN.
    values: Array


def read_text(path: str | Path, *, limit: int = MAX_TABLE_BYTES, legacy: str = "cp1252") -> str:
    """A file's text with "\\n" line ends. What is not Unicode is decoded as `legacy`."""
    data = read_bytes(path, limit)
    if kind := foreign_format(data) or (data.startswith(b"SIMPLE  =") and "a FITS file"):
        raise InputError(f"{path}: this is {kind}. Give plain text, or gzip of it.")
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: binary, or {encoding.upper()} text that is cut off. Save it as UTF-8."
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode(legacy, errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is binary data. Give plain text, or gzip of it.")
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r\r?\n|\r", "\n", text)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zeros around the first character."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    unmarked = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return unmarked.get(zeros)


def read_table(path: str | Path) -> Table:
    """Read numbers separated by spaces, tabs, commas, semicolons or bars."""
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_LINES} lines. Shorten the table.")
    lines = text.split("\n")
    header: list[str] = []
    rows: dict[int, list[str]] = {}
    delimiter, cell_count = None, 0
    for number, line in enumerate(lines, start=1):
        bare = line.strip(' \t\f\xa0,;|"')
        if len(header) > MAX_HEADER_LINES:
            raise InputError(
                f"{path}: no row of numbers within the limit of {MAX_HEADER_LINES} header lines. "
                "Check that it is the right file."
            )
        if not bare or _COMMENT.match(bare):
            if bare and not rows:
                header.append(line[:_MAX_LINE_LENGTH].strip())
            continue
        if len(line) > _MAX_LINE_LENGTH:
            raise _too_wide(path, number)
        content = _TRAILING_COMMENT.split(line, maxsplit=1)[0]
        if not rows:
            delimiter = _delimiter(content)
            if not _is_row(_split(content, delimiter)):
                header.append(line.strip())
                continue
        rows[number] = _split(content, delimiter)
        cell_count += len(rows[number])
        if len(rows[number]) > MAX_COLUMNS:
            raise _too_wide(path, number)
        if cell_count > MAX_CELLS:
            raise InputError(f"{path}: more than the limit of {MAX_CELLS} values. Shorten it.")
    if not rows:
        found = "no rows of numbers" if header else "the file is empty"
        raise InputError(f"{path}: {found}. Give a table with one row for each multipole.")
    if max(map(len, rows.values())) == 1:
        _check_lone_column(path, lines[: max(rows)], header)
    _blank_remarks(rows)
    _check_shape(path, rows, unfinished_line=len(lines))
    return Table(tuple(header), parse_rows(path, rows))


def _too_wide(path: str | Path, number: int) -> InputError:
    return InputError(
        f"{path}: line {number} is wider than the limit of {MAX_COLUMNS} columns. "
        "Give one row for each multipole."
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, less the empty ones that spreadsheets leave at its end."""
    if delimiter is None:
        cells = [cell for field in line.split("\t") for cell in _words(field, alone="\t" in line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _words(field: str, *, alone: bool) -> list[str]:
    """Between tabs, "1 234,5" and "not checked" are each one cell."""
    words = field.split()
    if alone and len(words) > 1 and (is_number(field.strip()) or not all(map(is_number, words))):
        return [field]
    return words


def _delimiter(line: str) -> str | None:
    """The separator that cuts this line into the most numbers; None is any white space."""

    def score(delimiter: str | None) -> tuple[bool, int]:
        cells = [cell for cell in _split(line, delimiter) if cell]
        numbers = sum(map(is_number, cells))
        return numbers == len(cells), numbers

    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    return max((None, ","), key=score)


def _is_row(cells: list[str]) -> bool:
    """Whether these are data. A row with one bad cell must fail, not pass for a title."""
    filled = [cell for cell in cells if cell]
    numeric = list(map(is_number, filled))
    if len(filled) == 2 and (filled[0].isdigit() or re.match(CELL_ERROR, filled[0])):
        return True
    return 2 * sum(numeric) > len(filled) or numeric[:2] == [True, True]


def _check_lone_column(path: str | Path, lines: list[str], header: list[str]) -> None:
    """A bad cell that passed for a title or a blank row would shift every row after it."""
    titles = [line for line in header if not _COMMENT.match(line)]
    for number, line in enumerate(map(str.strip, lines), start=1):
        bad = line == '""' or bool(re.fullmatch(rf"(?i){CELL_ERROR}|n/?a|null|none", line))
        if titles and line == titles[-1] == header[-1]:
            *words, last = unicodedata.normalize("NFKC", line).split()
            # "Band 150" is a title, unless another stands above it.
            is_value = not words or "." in last or len(titles) > 1
            bad = bad or (len(words) < 2 and is_number(last) and is_value)
        if bad:
            raise InputError(
                f"{path}: line {number} has {line[:40]!r}, which is not a number. "
                "Correct it, or start the line with # if it is a comment."
            )


def _blank_remarks(rows: dict[int, list[str]]) -> None:
    """Empty the columns that hold no number in any row, and pad rows that stop short of them."""
    width = max(map(len, rows.values()))
    remarks = [
        column
        for column in range(width)
        if not any(is_number(cells[column]) for cells in rows.values() if column < len(cells))
    ]
    for cells in rows.values() if remarks else ():
        for column in remarks:
            if column <= len(cells):
                cells[column : column + 1] = [""]


def _check_shape(path: str | Path, rows: dict[int, list[str]], unfinished_line: int) -> None:
    last = max(rows)
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    for number, cells in rows.items():
        if len(cells) != width:
            cut = number == last and len(cells) < width and is_number(cells[0] if cells else "")
            cure = "The file looks cut off: copy it again" if cut else "Correct or remove it"
            raise InputError(
                f"{path}: line {number} ({' '.join(cells)[:40]!r}) has {len(cells)} values, "
                f"where other lines have {width}. {cure}."
            )
    if last == unfinished_line and len(rows) > 5:
        # 1.25e-0 is still a number when it is what remains of 1.25e-07.
        *earlier, final = (
            re.sub(r"\d", "0", cells[-1].lstrip("+-")).replace("+", "-") for cells in rows.values()
        )
        pattern = earlier[0]
        if "-" in pattern and set(earlier) == {pattern} and pattern[:-1].startswith(final):
            raise InputError(
                f"{path}: the file is cut off in line {last}, at {rows[last][-1]!r}. Copy it again."
            )


def split_names(line: str) -> list[str]:
    """The column names in a header line, each with any bracketed unit that follows it."""
    line = line.lstrip(_COMMENT_MARKS + " ")
    line = re.sub(r"^(columns?|cols|fields)( are)?\s*[:=]\s*", "", line, flags=re.IGNORECASE)
    outside_brackets = re.sub(r"\[[^]]*]|\([^)]*\)", "", line)
    for delimiter in ";|,":
        if delimiter in outside_brackets:
            return [name.lstrip("# ") for name in _split(line, delimiter)]
    if "\t" in line and re.search(r"\S \S", outside_brackets):
        return [name for name in _split(line, "\t") if name]
    names = re.findall(r'"[^"]*"|[^\s[(]+(?:\s*(?:\[[^]]*]|\([^)]*\))[^\s[(]*)*', line)
    return [name.strip("\"'") for name in names]


def check_finite(path: str | Path, column: Array, name: str, ell: Array | None = None) -> None:
    """Refuse a column that has NaN, infinite or empty cells."""
    bad = np.flatnonzero(~np.isfinite(column))
    if len(bad):
        where = f"in row {bad[0] + 1}" if ell is None else f"at ℓ = {ell[bad[0]]:g}"
        raise InputError(f"{path}: {name} is NaN, infinite or empty {where}. Give finite values.")
