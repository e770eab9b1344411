"""What the answers that follow a fit have in common: each is a short table."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchko._utils.pickling import Versioned
from torchko._utils.threads import taking_turns

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS = 30


class Table(Versioned, ABC):
    """A frozen dataclass of tensors and plain values, whose fields are the keys of its pickle."""

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def to_frame(self) -> "DataFrame": ...

    def _shown(self) -> "DataFrame":
        return self.to_frame()

    @taking_turns()  # pandas swaps the warning filters
    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=_MOST_ROWS, float_format="{:.4g}".format)
        return "\n".join([self._title, "", *map(str.rstrip, table.splitlines())])

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, state[field.name])


@taking_turns()
def frame(columns: Mapping[str, Tensor | Sequence[Any]], **levels: Sequence[Any]) -> "DataFrame":
    """With a row for each combination of the `levels`, of which the last varies fastest."""
    import pandas as pd  # slow to import

    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    values = {
        name: column.flatten().tolist() if isinstance(column, Tensor) else column
        for name, column in columns.items()
    }
    return pd.DataFrame(values, index if len(levels) > 1 else index.get_level_values(0))
