"""The wanted columns of a parquet file, as text. Its names count as line 1."""

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import require
from torchko.cli.tables.layout.search import Wanted
from torchko.cli.tables.names import column_label
from torchko.cli.tables.options import Layout

_SIGNATURE = b"PAR1"


def is_parquet(content: bytes) -> bool:
    """Text may start with the signature too, as the name of a column, but has no zero byte."""
    return content.startswith(_SIGNATURE) and b"\0" in content.rstrip(b"\0")


def read_parquet(content: bytes, wanted: Wanted, layout: Layout) -> tuple[pd.DataFrame, list[str]]:
    """The cells, indexed by line, and the names of all the columns."""
    if layout.separator or layout.encoding or layout.decimal:
        raise ValueError("--separator, --encoding and --decimal do not apply to parquet.")
    arrow = require("pyarrow", "tables")
    from pyarrow import parquet

    def as_text(column: object) -> np.ndarray:
        """Each number has the shortest digits that give it back."""
        values = arrow.chunked_array(column)
        if arrow.types.is_integer(values.type) or arrow.types.is_floating(values.type):
            return values.cast(arrow.string()).fill_null("").to_numpy()
        cells = values.to_pandas()
        return cells.astype(str).str.strip().where(cells.notna(), "").to_numpy(dtype=object)

    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        stored = file.schema_arrow.names
        names = wanted.fitted_names(len(stored)) or stored
        positions = wanted.positions(names)
        lines = range(1, file.metadata.num_rows + 2)[layout.line_slice()]
        lines = range(max(lines.start, 2), lines.stop)
        if not lines:
            raise ValueError("the file has a header but no data.")
        layout.limits.check_cells((lines.stop - 2) * len(positions))
        used = list({stored[position] for position in positions})
        table = next(file.iter_batches(lines.stop - 2, columns=used, use_threads=False))
        columns = [as_text([table[stored[position]][lines.start - 2 :]]) for position in positions]
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"this is not a readable parquet file ({error}).") from None
    labels = [column_label(names, position) for position in positions]
    return pd.DataFrame(np.column_stack(columns), np.array(lines), labels, dtype=object), names
