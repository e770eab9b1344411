"""Reading `x`, `y`, `groups` and what is said of the noise into a `Dataset` and its `Noise`."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import (
    as_choice,
    as_table,
    as_tensor,
    check_finite,
    column_names,
    describe_rows,
)
from torchko.model.data.dataset import Dataset, Series
from torchko.model.noise.base import Noise
from torchko.model.noise.parsing import NoiseOptions, as_covariance, with_correlation

_NORMAL = NoiseOptions()
_VARIANCES = "The diagonal of noise_cov"


def parse_data(
    x: Any,
    y: Any,
    device: torch.device,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str | None = None,
    *,
    series: bool = False,
    options: NoiseOptions = _NORMAL,
) -> tuple[Dataset, Noise]:
    """Check one experiment's arguments. `nan_policy` is None for callers that do not offer it.

    With `series`, the dataset also keeps the inputs of the rows that it omits.
    """
    dataset, noise, _ = _parse(x, y, device, weights, noise_std, nan_policy, series, options)
    return dataset, noise


def parse_groups(
    x: Any,
    y: Any,
    device: torch.device,
    weights: Any,
    noise_std: Any,
    nan_policy: str,
    groups: Any,
    *,
    series: bool = False,
    options: NoiseOptions = _NORMAL,
) -> list[tuple[Dataset, Noise]]:
    """As `parse_data`, for a table in which `groups` gives each row's experiment."""
    check_indexes(x=x, y=y, groups=groups)
    dataset, noise, kept = _parse(x, y, device, weights, noise_std, nan_policy, series, options)
    labels = read_labels(groups, len(dataset.x if kept is None else kept))
    parts = split(dataset, noise, labels if kept is None else labels[kept.cpu().numpy()])
    return [in_own_sequence(group, group_noise, labels) for group, group_noise in parts]


def _parse(
    x: Any,
    y: Any,
    device: torch.device,
    weights: Any,
    noise_std: Any,
    nan_policy: str | None,
    series: bool,
    options: NoiseOptions,
) -> tuple[Dataset, Noise, Tensor | None]:
    """Also gives the mask of the rows that were kept, if any could be omitted."""
    dataset = _dataset(x, y, device)
    if series:
        dataset = _as_series(dataset, nan_policy)
    if weights is not None and noise_std is not None:
        raise ValueError("Give weights (relative precision) or noise_std (known noise), not both.")
    kind = options.checked_kind(weights, noise_std)
    check_indexes(x=x, y=y, weights=weights, noise_std=noise_std, noise_cov=options.cov)

    tables = {"x": dataset.x, "y": dataset.y}
    for name, value in {"weights": weights, "noise_std": noise_std}.items():
        if value is not None:
            tables[name] = _for_each_value(in_output_order(value, name, y), name, dataset.y)
    covariance = None
    if options.cov is not None:
        covariance = as_covariance(options.cov, dataset)
        tables[_VARIANCES] = covariance.diagonal()[:, None]

    kept = None
    if _allows_gaps(tables, nan_policy):
        dataset = _with_gaps(dataset, tables)
        kept = ~dataset.y.isnan().all(1)
    noise = replace(_noise(tables, dataset.y), kind=kind)
    if kept is not None:
        dataset = dataset.take(kept)
        noise = noise.take(kept)
    if covariance is not None:
        noise = with_correlation(noise, covariance, dataset)
    return dataset, noise, kept


def _dataset(x: Any, y: Any, device: torch.device) -> Dataset:
    inputs = as_table(x, "x", device)
    outputs = as_table(y, "y", device)
    if len(inputs) != len(outputs):
        raise ValueError(
            f"x and y need one row for each observation, but x has shape {tuple(inputs.shape)} "
            f"and y has shape {tuple(outputs.shape)}."
        )
    return Dataset(
        x=inputs.reshape(len(inputs), -1),
        y=outputs.reshape(len(outputs), -1),
        flat=inputs.ndim == 1,
        input_names=column_names(x),
        output_names=column_names(y),
    )


def _as_series(dataset: Dataset, nan_policy: str | None) -> Dataset:
    check_finite(dataset.x, "x", "from_series runs over every row, so fill the gaps in x.")
    if nan_policy == "raise":
        remedy = (
            'With nan_policy="omit", from_series still runs over the rows where y is NaN, '
            "as a warm-up needs."
        )
        check_finite(dataset.y, "y", remedy)
    steps = torch.arange(len(dataset.x), device=dataset.x.device)
    return replace(dataset, series=Series(dataset.x, steps))


def _allows_gaps(tables: dict[str, Tensor], nan_policy: str | None) -> bool:
    """Whether NaN is to be omitted. What may not be is refused."""
    omit = False
    remedy = ""
    if nan_policy is not None:
        omit = as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
        remedy = 'nan_policy="omit" drops NaN, though not inf.'
    for name, values in tables.items():
        check_finite(values.masked_fill(values.isnan(), 1.0) if omit else values, name, remedy)
    return omit


def _with_gaps(dataset: Dataset, tables: dict[str, Tensor]) -> Dataset:
    """With NaN for each y whose input, value or noise is missing."""
    missing = dataset.x.isnan().any(1, keepdim=True)
    for name in tables.keys() - {"x"}:
        missing = missing | tables[name].isnan()
    for label, is_empty in zip(dataset.output_labels, missing.all(0)):
        if is_empty:
            raise ValueError(f"No value of {label} is left after omitting NaN.")
    return replace(dataset, y=dataset.y.masked_fill(missing, math.nan), omitted=int(missing.sum()))


def _noise(tables: dict[str, Tensor], y: Tensor) -> Noise:
    if "weights" in tables:
        return Noise(weight=_positive(tables["weights"], "weights", y))
    if "noise_std" in tables:
        variances = _positive(tables["noise_std"], "noise_std", y).square()
    elif _VARIANCES in tables:
        variances = _positive(tables[_VARIANCES], _VARIANCES, y)
    else:
        return Noise()
    mean_variance = variances.nanmean(0)
    return Noise(weight=mean_variance / variances, variance=mean_variance)


def _positive(values: Tensor, name: str, y: Tensor) -> Tensor:
    values = values.masked_fill(y.isnan(), math.nan)
    if bool((values <= 0).any()):
        message = f"{name} must be positive, but is not in {describe_rows(values <= 0)}."
        if name == "noise_std" and bool(((values == 0) & (y == 0)).any()):
            message += (
                " A count of 0 is still uncertain: use sqrt(max(count, 1)), and then fit again "
                "with the square root of the fitted counts."
            )
        raise ValueError(message)
    return values


def _for_each_value(value: Any, name: str, y: Tensor) -> Tensor:
    """Broadcast a number, or one for each row, output or value, to the shape of y."""
    values = as_tensor(value, name, y.device)
    rows, outputs = y.shape
    if values.shape == (rows,):
        if rows == outputs > 1:
            raise ValueError(
                f"{name} could be by row or by output here; "
                f"give it shape ({rows}, 1) or (1, {rows})."
            )
        values = values[:, None]
    if values.shape == (rows, rows) and rows not in (1, outputs):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, like a covariance matrix, but is for "
            "independent errors. Give a covariance as noise_cov, or one value for each row here."
        )
    if values.shape not in ((), (outputs,), (1, outputs), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"{name} must be a number or have one value for each row or output of y, "
            f"{tuple(y.squeeze(1).shape)}, but has shape {tuple(values.shape)}."
        )
    return values.expand(rows, outputs)


def check_indexes(**arguments: Any) -> None:
    """Rows are paired by position, which is a slip if pandas has their labels in another order."""
    indexes = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise ValueError(
                f"{first_name} and {name} have the same index in a different order, and rows are "
                "paired by position. Use .sort_index() on both, or .to_numpy() if the order is "
                "meant."
            )


def in_output_order(value: Any, name: str, y: Any) -> Any:
    """Put values that are labelled with the columns of y in the order of those."""
    keys = list(value.keys()) if hasattr(value, "keys") else []
    columns = list(getattr(y, "columns", ()))
    if isinstance(value, Mapping) and set(keys) != set(columns):
        raise ValueError(f"{name} has the names {keys}, but y has the columns {columns}.")
    labels_rows = len(columns) == len(y) and list(y.index) == keys
    if not keys or labels_rows:
        return value
    if set(keys) != set(columns):
        if len(keys) == len(columns):
            _check_column_order(keys, name, columns)
        return value
    if hasattr(value, "columns"):
        return value[columns]

    check_indexes(y=y, **{f"{name}[{column!r}]": value[column] for column in columns})
    parts = [as_tensor(value[column], name).reshape(-1) for column in columns]
    if any(len(part) not in (1, len(y)) for part in parts):
        raise ValueError(
            f"Each entry of {name} must be a number, "
            f"or have one value for each of the {len(y)} rows."
        )
    return torch.stack(torch.broadcast_tensors(*parts), 1)


def _check_column_order(keys: list[Any], name: str, columns: list[Any]) -> None:
    """Other labels are paired by position, which is a slip if urine_sd stands where plasma does."""
    column_words = [_words(column) for column in columns]
    for key, paired in zip(map(_words, keys), column_words):
        names_a_column = any(words and words < key for words in column_words)
        if names_a_column and not paired <= key:
            raise ValueError(
                f"{name} has the columns {keys}, but y has {columns}; put them in the same order."
            )


def _words(label: object) -> set[str]:
    return set(re.findall(r"[^\W_]+", str(label)))


def label_text(label: object) -> str:
    """The name of a group. 2 and 2.0 are one label, as pandas may turn either into the other."""
    if isinstance(label, np.datetime64):  # its `item` may be a count of nanoseconds
        return str(np.datetime_as_string(label, unit="auto"))
    value = label.item() if isinstance(label, np.generic | torch.Tensor) else label
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def read_labels(groups: Any, count: int) -> np.ndarray:
    """The label of each of `count` rows, as an array of objects."""
    values = groups
    if isinstance(groups, torch.Tensor):
        values = groups.tolist()
    elif isinstance(groups, np.ndarray) and groups.ndim and groups.dtype.kind == "M":
        values = list(groups)  # as objects, its dates would become counts of nanoseconds
    labels = np.asarray(values, dtype=object)
    if labels.shape != (count,):
        found = f"is {groups!r}" if labels.ndim == 0 else f"has shape {labels.shape}"
        raise ValueError(f"groups needs one label for each of the {count} rows, but {found}.")
    if hasattr(groups, "isna"):
        missing = np.asarray(groups.isna())
    else:
        missing = np.array(list(map(_is_missing, labels))) | np.ma.getmask(groups)
    if missing.any():
        rows = describe_rows(torch.from_numpy(missing.copy()))
        raise ValueError(f"groups has no label in {rows}. Label those rows, or drop them.")
    return labels


def _is_missing(label: object) -> bool:
    """None, NaN, or pandas' NA, which has no truth value."""
    try:
        return label is None or bool(label != label)
    except TypeError:
        return True


def split(dataset: Dataset, noise: Noise, labels: np.ndarray) -> list[tuple[Dataset, Noise]]:
    """The groups in the order of their labels, so that the order of the rows does not matter."""
    texts = np.array([label_text(label) for label in labels])
    examples = dict(zip(texts.tolist(), labels))
    try:
        names = sorted(examples, key=examples.__getitem__)
    except TypeError:  # numbers among words
        names = sorted(examples)
    _check_independent(noise, texts)
    table = replace(dataset, rows=torch.arange(len(dataset.x), device=dataset.x.device))
    groups: list[tuple[Dataset, Noise]] = []
    for name in names:
        rows = torch.as_tensor(texts == name, device=dataset.x.device)
        omitted = 0 if groups else dataset.omitted  # counted once for the whole table
        group = replace(table.take(rows), name=name, omitted=omitted)
        for label, is_empty in zip(group.output_labels, group.y.isnan().all(0)):
            if is_empty:
                raise ValueError(f"No value of {label} is left after omitting NaN.")
        groups.append((group, replace(noise.take(rows), pooled=True)))
    return groups


def _check_independent(noise: Noise, texts: np.ndarray) -> None:
    if noise.correlation is None:
        return
    across = (noise.correlation != 0).cpu().numpy() & (texts != texts[:, None])
    if across.any():
        first, second = texts[np.argwhere(across)[0]]
        raise ValueError(
            f"noise_cov correlates rows of the groups {first} and {second}, but groups are "
            "independent. Set those entries to 0, or leave groups out."
        )


def in_own_sequence(group: Dataset, noise: Noise, labels: np.ndarray) -> tuple[Dataset, Noise]:
    """A group whose series and AR(1) steps count only its rows. `labels` are the whole table's."""
    if group.series is None and noise.steps is None:
        return group, noise
    is_own = [label_text(label) == group.name for label in labels]
    mask = torch.tensor(is_own, device=group.x.device)
    if group.series is not None:
        group = replace(group, series=group.series.within(mask))
    if noise.steps is not None:
        noise = replace(noise, steps=mask.cumsum(0)[noise.steps] - 1)
    return group, noise
