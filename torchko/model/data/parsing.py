"""Reading `x`, `y`, `groups` and what is said of the noise into a `Dataset` and its noise."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import (
    all_finite,
    as_choice,
    as_table,
    as_tensor,
    check_finite,
    column_names,
    describe_rows,
)
from torchko._utils.memory import check_memory
from torchko._utils.wording import option
from torchko.model.data.dataset import Dataset, Series
from torchko.model.noise.base import NoiseFamily, NormalNoise, value_places

_BOXED = (np.generic, Tensor)  # scalars that hold a plain one
_VARIANCES = "The diagonal of noise_cov"
_COVARIANCE_COPIES = 8  # matrices over all the values that a fit holds at once
_ASYMMETRY = 1e-6  # in correlation: more than rounding to single precision leaves
_LEAST_OWN_SHARE = 1e-12  # of a row's variance, given the rows before it; less is only rounding


def parse_data(
    x: Any,
    y: Any,
    device: torch.device,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str | None = None,
    *,
    series: bool = False,
    family: type[NoiseFamily] = NormalNoise,
    noise_cov: Any = None,
    transform: str | None = None,
) -> tuple[Dataset, NoiseFamily]:
    """Check one experiment's arguments. `nan_policy` is None for callers that do not offer it.

    With `series`, the dataset also keeps the inputs of the rows that it omits.
    """
    dataset = _dataset(x, y, device)
    if series:
        dataset = _as_series(dataset, nan_policy, dates_of(device, x, y))
    _check_together(family, weights, noise_std, noise_cov)
    check_indexes(x=x, y=y, weights=weights, noise_std=noise_std, noise_cov=noise_cov)

    tables = {"x": dataset.x, "y": dataset.y}
    for name, value in {"weights": weights, "noise_std": noise_std}.items():
        if value is not None:
            tables[name] = for_each_value(in_output_order(value, name, y), name, dataset.y)
    covariance = None
    if noise_cov is not None:
        covariance = _as_covariance(noise_cov, dataset)
        tables[_VARIANCES] = covariance.diagonal().reshape(dataset.y.shape)

    allows_gaps = _allows_gaps(tables, nan_policy)
    if allows_gaps:
        dataset = _with_gaps(dataset, tables)
    if transform is not None:
        dataset = _in_logs(dataset, transform)
    noise = _noise(family, tables, dataset.y)
    if allows_gaps:
        kept = ~dataset.y.isnan().all(1)
        dataset = dataset.take(kept)
        noise = noise.take(kept)
    if covariance is not None:
        noise = replace(noise, correlation=_correlation(covariance, dataset))
    noise.check(dataset)
    return dataset, noise


def _check_together(
    family: type[NoiseFamily], weights: Any, noise_std: Any, noise_cov: Any
) -> None:
    """Refuse arguments that say the same thing of the noise twice."""
    if weights is not None and noise_std is not None:
        raise ValueError(
            f"Give {option('weights')} (relative precision) or {option('noise_std')} "
            "(known noise), not both."
        )
    if noise_cov is not None:
        given = {"weights": weights, "noise_std": noise_std}
        others = [option(name) for name, value in given.items() if value is not None]
        if family.is_learnt:
            others.append(str(family()))
        if others:
            raise ValueError(f"noise_cov says all about the noise; leave {others[0]} out.")
    if family.fixes_variance and noise_std is not None:
        raise ValueError(
            f"{family()} gives the size of the noise; leave {option('noise_std')} out."
        )


def _dataset(x: Any, y: Any, device: torch.device) -> Dataset:
    inputs = as_table(x, "x", device)
    outputs = as_table(y, "y", device)
    count = len(inputs)
    if len(outputs) != count:
        raise ValueError(
            f"x and y need one row for each observation, but x has shape {tuple(inputs.shape)} "
            f"and y has shape {tuple(outputs.shape)}."
        )
    return Dataset(
        x=inputs.reshape(count, -1),
        y=outputs.reshape(count, -1),
        flat=inputs.ndim == 1,
        input_names=column_names(x),
        output_names=column_names(y),
    )


def _in_logs(dataset: Dataset, transform: object) -> Dataset:
    as_choice(transform, "transform", ("log",))
    refused = (dataset.y <= 0).any(1)
    if refused.any():
        raise ValueError(
            f"{option('transform', 'log')} needs a positive y, but it is 0 or less in "
            f"{describe_rows(refused)}. Leave those rows out, or use "
            f"{option('noise', 'proportional')}, which allows them."
        )
    return replace(dataset, y=dataset.y.log(), is_log=True)


def _as_series(dataset: Dataset, nan_policy: str | None, dates: Tensor | None) -> Dataset:
    check_finite(dataset.x, "x", "from_series runs over every row, so fill the gaps in x.")
    if nan_policy == "raise":
        remedy = (
            f"With {option('nan_policy', 'omit')}, from_series still runs over the rows where y is "
            "NaN, as a warm-up needs."
        )
        check_finite(dataset.y, "y", remedy)
    steps = torch.arange(len(dataset.x), device=dataset.x.device)
    return replace(dataset, series=Series(dataset.x, steps, dates))


def dates_of(device: torch.device, *tables: Any) -> Tensor | None:
    """In nanoseconds of local time, from the first of the `tables` that has an index of dates."""
    for table in tables:
        index: Any = getattr(table, "index", None)
        if getattr(index, "inferred_type", None) == "period":
            index = table.index.to_timestamp()
        if getattr(index, "inferred_type", None) == "datetime64":
            with suppress(ValueError):  # beyond the year 2262
                return torch.tensor(index.tz_localize(None).as_unit("ns").asi8, device=device)
    return None


def _allows_gaps(tables: dict[str, Tensor], nan_policy: str | None) -> bool:
    """Whether NaN is to be omitted. What may not be is refused."""
    is_offered = nan_policy is not None
    omit = is_offered and as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    for name, values in tables.items():
        if not all_finite(values):
            remedy = f"{option('nan_policy', 'omit')} drops NaN, though not inf."
            refused = values.masked_fill(values.isnan(), 1.0) if omit else values
            check_finite(refused, name, remedy if is_offered else "")
    return omit


def _with_gaps(dataset: Dataset, tables: dict[str, Tensor]) -> Dataset:
    """With NaN for each y whose input, value or noise is missing."""
    missing = dataset.x.isnan().any(1, keepdim=True)
    for name in tables.keys() - {"x"}:
        missing = missing | tables[name].isnan()
    _check_measured(dataset, missing)
    return replace(dataset, y=dataset.y.masked_fill(missing, math.nan), omitted=int(missing.sum()))


def _check_measured(dataset: Dataset, missing: Tensor) -> None:
    for label, is_empty in zip(dataset.output_labels, missing.all(0).tolist()):
        if is_empty:
            raise ValueError(f"No value of {label} is left after omitting NaN.")


def _noise(family: type[NoiseFamily], tables: dict[str, Tensor], y: Tensor) -> NoiseFamily:
    if "noise_std" in tables:
        variances = _positive(tables["noise_std"], "noise_std", y).square()
    elif _VARIANCES in tables:
        variances = _positive(tables[_VARIANCES], _VARIANCES, y)
    else:
        weight = _positive(tables["weights"], "weights", y) if "weights" in tables else None
        return family(weight, y.new_ones(y.shape[1]) if family.fixes_variance else None)
    mean_variance = variances.nanmean(0)
    return family(mean_variance / variances, mean_variance)


def _positive(values: Tensor, name: str, y: Tensor) -> Tensor:
    values = values.masked_fill(y.isnan(), math.nan)
    if bool((values <= 0).any()):
        message = f"{name} must be positive, but is not in {describe_rows(values <= 0)}."
        if name == "noise_std" and bool(((values == 0) & (y == 0)).any()):
            message += (
                f" A count of 0 is still uncertain: use {option('noise', 'poisson')} instead."
            )
        raise ValueError(message)
    return values


def for_each_value(value: Any, name: str, y: Tensor) -> Tensor:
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


def _as_covariance(value: Any, dataset: Dataset) -> Tensor:
    """`noise_cov` as a matrix over all the values that were given, row by row."""
    rows, outputs = dataset.y.shape
    count = rows * outputs
    matrix = as_tensor(value, "noise_cov", dataset.y.device)
    if matrix.shape == (count, count):
        return matrix
    if outputs > 1 and matrix.shape == (outputs, outputs):
        check_memory(count, _COVARIANCE_COPIES, matrix.device, f"Give {option('noise_std')}.")
        order = _output_order(value, dataset)
        return torch.block_diag(*[matrix[order][:, order]] * rows)
    each = "row of y"
    if outputs > 1:
        each = f"value of y, row by row, or ({outputs}, {outputs}) for the outputs of one row"
    raise ValueError(
        f"noise_cov must have shape ({count}, {count}), with a row and a column for each {each}, "
        f"but has shape {tuple(matrix.shape)}. For independent errors, give noise_std."
    )


def _output_order(value: Any, dataset: Dataset) -> list[int]:
    """A table that is labelled with the columns of y, as `DataFrame.cov` gives it, goes by name."""
    names = column_names(value) or ()
    wanted = dataset.output_names or ()
    if not names or sorted(names) != sorted(wanted):
        return list(range(dataset.y.shape[1]))
    return [names.index(name) for name in wanted]


def _correlation(covariance: Tensor, dataset: Dataset) -> Tensor | None:
    """That of the dataset's values, row by row, or None if they are independent."""
    count, outputs = dataset.y.shape
    kept = value_places(dataset.row_numbers, outputs)
    is_gap = dataset.y.isnan().flatten()
    covariance = covariance[kept][:, kept].masked_fill(is_gap | is_gap[:, None], 0.0)
    covariance.diagonal().masked_fill_(is_gap, 1.0)

    def rows_where(mask: Tensor) -> str:
        return dataset.describe_rows(mask.reshape(count, -1).any(1))

    if not covariance.isfinite().all():
        raise ValueError(
            f"noise_cov has NaN or inf in {rows_where(~covariance.isfinite())}. "
            'nan_policy="omit" drops only the rows whose own variance is NaN.'
        )
    # The checks are on the correlation, so that they hold in any units.
    std = covariance.diagonal().sqrt()
    correlation = covariance / std / std[:, None]
    asymmetric = (correlation - correlation.T).abs() > _ASYMMETRY
    if asymmetric.any():
        rows = rows_where(asymmetric)
        raise ValueError(
            f"noise_cov must be symmetric, but is not in {rows}. "
            "If it is a Cholesky factor L, give L @ L.T."
        )
    correlation = ((correlation + correlation.T) / 2).fill_diagonal_(1.0)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if failed or factor.diagonal().square().min() < _LEAST_OWN_SHARE:
        raise ValueError(
            "noise_cov must be positive definite, but gives some combination of the rows a "
            "variance of 0 or less. Add the independent part of the noise to its diagonal."
        )
    return None if correlation.count_nonzero() == len(correlation) else correlation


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
    value = label.item() if isinstance(label, _BOXED) else label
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


def split(
    dataset: Dataset, noise: NoiseFamily, labels: np.ndarray
) -> list[tuple[Dataset, NoiseFamily]]:
    """The groups in the order of their labels, so that the order of the rows does not matter.

    `labels` has one for each row that was given, also if the dataset omits it. A series, or the
    steps of the noise, run over all the rows of their own group and over no others.
    """
    names, codes = group_codes(labels)
    device = dataset.x.device
    kept_codes = codes[dataset.row_numbers.cpu().numpy()]
    _check_independent(noise, names, kept_codes)
    own_rows = _rows_by_code(codes, len(names), device)
    kept_rows = _rows_by_code(kept_codes, len(names), device)
    steps = torch.as_tensor(_ranks(codes), device=device)
    numbers = dataset.row_numbers
    noise = replace(noise, pooled=True)
    groups: list[tuple[Dataset, NoiseFamily]] = []
    for name, own, rows in zip(names, own_rows, kept_rows):
        if not rows.numel():
            continue
        origin = numbers.index_select(0, rows)
        group = replace(
            dataset,
            x=dataset.x.index_select(0, rows),
            y=dataset.y.index_select(0, rows),
            omitted=0 if groups else dataset.omitted,  # counted once for the whole table
            name=name,
            rows=rows,
            series=None if dataset.series is None else dataset.series.part(own, steps[origin]),
            origin=origin,
        )
        group_noise = noise.take(rows)
        if group_noise.steps is not None:
            group_noise = replace(group_noise, steps=steps[origin])
        if dataset.omitted:
            _check_measured(group, group.y.isnan())
        group_noise.check(group)
        groups.append((group, group_noise))
    return groups


def group_codes(labels: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The names of the groups in order, and each row's place among them."""
    texts = [label_text(label) for label in labels]
    examples = dict(zip(texts, labels))
    try:
        names = sorted(examples, key=examples.__getitem__)
    except TypeError:  # numbers among words
        names = sorted(examples)
    places = {name: place for place, name in enumerate(names)}
    return names, np.array([places[text] for text in texts])


def _rows_by_code(codes: np.ndarray, count: int, device: torch.device) -> list[Tensor]:
    """For each of `count` codes the rows that have it, in their order."""
    order = torch.as_tensor(codes.argsort(kind="stable"), device=device)
    return list(order.split(np.bincount(codes, minlength=count).tolist()))


def _ranks(codes: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows have its code."""
    counts = np.bincount(codes)
    places = codes.argsort(kind="stable").argsort()
    return places - (counts.cumsum() - counts)[codes]


def _check_independent(noise: NoiseFamily, names: list[str], codes: np.ndarray) -> None:
    if noise.correlation is None:
        return
    codes = codes.repeat(len(noise.correlation) // len(codes))
    across = (noise.correlation != 0).cpu().numpy() & (codes != codes[:, None])
    if across.any():
        first, second = (names[code] for code in codes[np.argwhere(across)[0]])
        raise ValueError(
            f"noise_cov correlates rows of the groups {first} and {second}, but groups are "
            "independent. Set those entries to 0, or leave groups out."
        )
