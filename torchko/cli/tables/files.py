"""From the bytes of a table of any supported kind to its rows."""

import io
from dataclasses import replace

import pandas as pd

from torchko._utils.errors import require
from torchko.cli.tables.layout import Layout
from torchko.cli.tables.parquet import PARQUET_SIGNATURE, parquet_as_csv
from torchko.cli.tables.rows import Row
from torchko.cli.tables.sheets import frame_rows, read_sheet_rows
from torchko.cli.tables.text import Contents, read_text
from torchko.cli.tables.unpacking import ZIP_SIGNATURES, open_zip

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ODS_MEMBER = "content.xml"
_MOST_ODS_BYTES = 50 * 2**20  # unpacked; its parser needs some 40 times as much memory


def read_contents(content: bytes, layout: Layout) -> Contents:
    """The rows that hold anything, from text, parquet, xlsx or ods."""
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise ValueError("this is an old or protected Excel file; save it as xlsx or CSV.")
    if content.startswith(ZIP_SIGNATURES):
        if layout.separator or layout.encoding:
            raise ValueError("--separator and --encoding do not apply to xlsx or ods.")
        if _ODS_MEMBER in open_zip(content).namelist():
            return Contents(_read_ods_rows(content, layout))
        return Contents(read_sheet_rows(content, layout))
    if layout.sheet is not None:
        raise ValueError("--sheet applies to xlsx and ods only.")
    if is_parquet(content):
        if layout.separator or layout.encoding or layout.decimal:
            raise ValueError("--separator, --encoding and --decimal do not apply to parquet.")
        return read_text(parquet_as_csv(content), replace(layout, separator=",", encoding="utf-8"))
    return read_text(content, layout)


def is_parquet(content: bytes) -> bool:
    """Text may start with the signature too, as the name of a column, but has no zero byte."""
    return content.startswith(PARQUET_SIGNATURE) and b"\0" in content.rstrip(b"\0")


def _read_ods_rows(content: bytes, layout: Layout) -> list[Row]:
    require("odf", "tables")
    if sum(entry.file_size for entry in open_zip(content).infolist()) > _MOST_ODS_BYTES:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {_MOST_ODS_BYTES // 2**20} MiB; "
            "save it as CSV."
        )
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, engine="odf", header=None, dtype=object, na_filter=False
        )
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise ValueError(f"this is not a readable ods file ({error}).") from None
    return frame_rows(sheets, layout)
