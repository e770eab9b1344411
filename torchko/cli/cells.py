"""From a file to rows of cells, each with its line number."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from torchko.cli.numbers import is_number
from torchko.cli.sheets import read_sheet

MOST_BYTES, MOST_LINE = 200 * 2**20, 100_000
_NAME_AND_UNIT = re.compile(r"\S*[^\s)\]] (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+")
_SEPARATORS = "\t;,| "
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV|NA\b|[A-Z/0]+[!?])|%|//)')


@dataclass(frozen=True)
class Layout:
    """What the user said of a file. None means detect."""

    missing: Sequence[str] = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    lines: str | None = None

    def span(self) -> slice:
        if (match := re.fullmatch(r"(\d*):(\d*)", self.lines or ":")) is None:
            raise ValueError(f"--lines must look like 3:40, 3: or :40, but is {self.lines!r}.")
        return slice(max(int(match[1] or 1) - 1, 0), int(match[2]) if match[2] else None)


@dataclass(frozen=True, slots=True)
class Row:
    """`cells` are text, or floats where a spreadsheet holds numbers. Empty cells at the end are dropped."""

    line: int
    cells: list
    width: int
    comment: bool = False
    hidden: bool = False
    percent: tuple[int, ...] = ()


def read_rows(path: str, layout: Layout) -> tuple[list[Row], str]:
    """The rows that hold anything, and their separator, which is empty for a spreadsheet."""
    with open(path, "rb") as file:
        too_large = file.seekable() and file.seek(0, io.SEEK_END) > MOST_BYTES
        if file.seekable():
            file.seek(0)
        data = b"" if too_large else file.read(MOST_BYTES + 1)
    if too_large or len(data) > MOST_BYTES:
        raise ValueError(f"the file is larger than the limit of {MOST_BYTES >> 20} MiB; read it in Python instead.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or protected Excel file; save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        if layout.separator or layout.encoding:
            raise ValueError("--separator and --encoding do not apply to xlsx.")
        return _sheet_rows(data, layout), ""
    if layout.sheet is not None:
        raise ValueError("--sheet applies to xlsx only.")
    lines = re.split(r"\r*\n|\r", _decode(data, layout.encoding).rstrip("\x1a\0"))
    if max(map(len, lines)) > MOST_LINE:
        raise ValueError(f"a line is longer than the limit of {MOST_LINE:,} characters.")
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(layout.separator or "", layout.separator)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    if separator is not None and len(separator) != 1:
        raise ValueError(f"--separator must be one character, tab or space, but is {separator!r}.")
    span = layout.span()
    lines = [""] * min(span.start, len(lines)) + lines[span]
    separator = separator or _detect(lines, layout.decimal)
    return _split(lines, separator), separator


def _decode(data: bytes, encoding: str | None) -> str:
    marks = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
    encoding = encoding or next((name for name, mark in marks.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > min(len(data), 2000) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}; give the right --encoding.") from None
        # Code pages agree on digits and separators, so a wrong guess can only garble a name.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("this is not a text table or an xlsx file.")
    return text.replace("\ufeff", "")


def _row(line: int, cells: list, comment: bool = False) -> Row:
    cells = [cell.strip().strip("\u200b") if isinstance(cell, str) else cell for cell in cells]
    width = len(cells)
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells, width, comment)


def _split(lines: list[str], separator: str) -> list[Row]:
    rows, index = [], 0
    while index < len(lines):
        text, first = lines[index], index + 1
        if comment := _COMMENT.match(text):
            text = text[comment.end() :].lstrip("#%")
        elif separator == " ":
            text = text.split(" # ")[0]
        text = " ".join(text.split()) if separator == " " else text
        index += 1
        if '"' not in text:
            cells = text.split(separator)
            if separator == " " and ("(" in text or "[" in text) and not any(map(is_number, cells)):
                cells = _NAME_AND_UNIT.findall(text)
        else:
            # A quoted cell may hold line ends, so the reader may take further lines.
            more = (lines[later] + "\n" for later in range(index, index if comment else len(lines)))
            reader = csv.reader(chain([text + "\n"], more), delimiter=separator, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error:
                cells = []
            taken = lines[index : index + reader.line_num - 1]
            if not cells or (taken and (len(taken) > 20 or '"' not in taken[-1] or _swallows(taken, separator))):
                raise ValueError(f"line {first} opens a quotation mark that it does not close.")
            index += len(taken)
        if (row := _row(first, cells, bool(comment))).cells:
            rows.append(row)
    return rows


def _swallows(lines: list[str], separator: str) -> bool:
    """Whether what looks like a row of data stands inside a quoted cell."""
    return any(sum(map(is_number, line.split('"')[0].split(separator))) > 1 for line in lines)


def _detect(lines: list[str], decimal: str | None) -> str:
    """The separator under which most of the text becomes numbers."""
    sample = [line for line in lines[:1000] + lines[1000:][-100:] if line.strip() and not _COMMENT.match(line)]

    def score(separator: str) -> int:
        texts = (" ".join(line.split()) if separator == " " else line for line in sample)
        rows = (next(csv.reader([text], delimiter=separator, skipinitialspace=True)) for text in texts)
        return sum(len(re.sub(r"\s", "", cell)) for row in rows if len(row) > 1 for cell in row if is_number(cell))

    scores = {each: score(each) for each in _SEPARATORS if each != decimal or any('"' in line for line in sample)}
    # Spaces also stand inside the cells of other tables, so they must win clearly.
    scores[" "] = scores[" "] * 9 // 10
    return max(scores, key=lambda each: scores[each] or (each != " " and any(each in line for line in sample)) / 2)


def _sheet_rows(data: bytes, layout: Layout) -> list[Row]:
    sheet, rows = read_sheet(data, layout.sheet), []
    for line, values in list(enumerate(sheet.cells.itertuples(index=False), 1))[layout.span()]:
        cells = [float(cell) if type(cell) in (int, float) else str(cell) for cell in values]
        percent = tuple(place for place in range(len(cells)) if (line, place) in sheet.percent)
        row = _row(line, cells, bool(_COMMENT.match(str(cells[0]))))
        rows.append(replace(row, hidden=line in sheet.hidden, percent=percent))
    return [row for row in rows if row.cells]
