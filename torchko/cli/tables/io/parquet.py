"""From a parquet file to the same table as text, so that every rule for text holds for it too."""

import io
from typing import TYPE_CHECKING

from torchko._utils.diagnostics import require
from torchko.cli.tables.io.unpacking import check_size

if TYPE_CHECKING:
    import pyarrow

PARQUET_SIGNATURE = b"PAR1"
_BATCH_CELLS = 2**16  # unpacked at once, so that the size is checked before it is too late


def parquet_as_csv(content: bytes, most_bytes: int) -> bytes:
    """The names are line 1. Each number has the shortest digits that give it back."""
    arrow = require("pyarrow", "tables")
    from pyarrow import csv, parquet

    text = io.BytesIO()
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        batch_rows = max(_BATCH_CELLS // max(file.metadata.num_columns, 1), 1)
        for batch in file.iter_batches(batch_rows, use_threads=False):
            table = arrow.table(list(map(_writable, batch.columns)), names=batch.schema.names)
            csv.write_csv(table, text, csv.WriteOptions(include_header=text.tell() == 0))
            check_size(text.tell(), most_bytes, "as text, the table")
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"this is not a readable parquet file ({error}).") from None
    return text.getvalue()


def _writable(column: "pyarrow.Array") -> "pyarrow.Array":
    """Numbers as they are, and anything else as pandas prints it, on one line."""
    import pyarrow

    if pyarrow.types.is_integer(column.type) or pyarrow.types.is_floating(column.type):
        return column
    values = column.to_pandas()
    texts = values.astype(str).str.replace(r"[\r\n]", " ", regex=True).astype(object)
    return pyarrow.array(texts.where(values.notna(), None), pyarrow.string())
