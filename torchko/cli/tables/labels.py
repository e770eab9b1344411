"""Turning the cells of one column into the labels of groups."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchko.cli.tables.names import describe_column
from torchko.cli.tables.numbers import missing_cells
from torchko.cli.tables.rows import Cell

_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.0+)?")
_PLAIN_DECIMAL = re.compile(r"-?\d+\.\d+")


def read_labels(cells: pd.Series, codes: Collection[str]) -> pd.Series:
    """The label in each of `cells`, which are indexed by line. None may be missing."""
    missing = missing_cells(cells, codes)
    if missing.any():
        first = missing.argmax()
        raise ValueError(
            f"line {cells.index[first]}, {describe_column(cells.name)} has no label of a group "
            f"({cells.iloc[first]!r}). Label that row, or delete it."
        )
    places, distinct = pd.factorize(cells.to_numpy())
    labels = np.array([_label(cell) for cell in distinct], dtype=object)
    return pd.Series(labels[places], cells.index, name=cells.name, dtype=object)


def _label(cell: Cell) -> int | float | str:
    """2 and 2.0 are one number, and sort as one. 007 and 1.10 stay text, apart from 7 and 1.1."""
    text = str(cell)
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text.partition(".")[0])
    if _PLAIN_DECIMAL.fullmatch(text) and str(float(text)) == text:
        return float(text)
    return text
