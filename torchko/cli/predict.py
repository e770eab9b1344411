"""`torchko predict`."""

import unicodedata
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import warning_messages
from torchko._utils.types import SimulatorFunction
from torchko._utils.wording import rows_as_lines
from torchko.cli.data import refuse_idle_date_order, refuse_repeats, table_layout
from torchko.cli.formula import Formulas
from torchko.cli.output import check_targets, merge_repeats, print_warnings, quietly, write_table
from torchko.cli.simulator import load_simulator, simulator_file
from torchko.cli.tables.columns import Columns, read_columns
from torchko.cli.tables.options import Timeline
from torchko.cli.tables.values.diagnostics import name_mismatches
from torchko.inference.groups import can_predict_new
from torchko.model.data.parsing import label_text
from torchko.results import storage
from torchko.results.export import (
    Result,
    StoredOutline,
    describe_stored,
    output_labels,
    problem_of,
    restore,
)
from torchko.results.fit import Fit
from torchko.results.posterior_prediction import PosteriorPrediction
from torchko.results.prediction import Prediction


def predict(arguments: Namespace) -> None:
    """Predict from a saved result at the rows of a table, and write CSV or JSON."""
    check_targets(
        {"--output": arguments.output},
        sources=[arguments.table, arguments.fit, simulator_file(arguments.simulator)],
    )
    stored = storage.read(arguments.fit)
    if "many" in stored:
        raise ValueError(f"{arguments.fit} holds many fits; predict from it in Python.")
    outline = describe_stored(stored)
    inputs = _read_inputs(arguments, outline)
    mismatches = name_mismatches(inputs.labels, outline.input_names or ())

    with quietly() as caught:
        simulator = _rebuild_simulator(arguments, outline)
        result = restore(stored, simulator)
        table = _predict_rows(result, inputs, arguments)

    write_table(table, arguments.output, arguments.json)
    messages = warning_messages([*merge_repeats(inputs.diagnostics), *mismatches, *caught])
    print_warnings(messages)


def _read_inputs(arguments: Namespace, outline: StoredOutline) -> Columns:
    """The columns of --x, or else those of the fit, which may now have other units."""
    wanted = arguments.x or outline.command_line.get("x") or outline.input_names or ()
    if len(wanted) != outline.input_count:
        raise ValueError(
            f"The fit has {outline.input_count} inputs; give that many columns with --x."
        )
    saved = outline.command_line.get("times", [None] * len(wanted))
    timelines = [None if fields is None else Timeline(**fields) for fields in saved]
    layout = replace(table_layout(arguments), inputs=len(wanted), timelines=timelines)
    group = _group_column(arguments, outline)
    inputs = read_columns(arguments.table, wanted, layout, any_unit=not arguments.x, group=group)
    refuse_repeats(inputs.labels)
    refuse_idle_date_order(arguments, timelines)
    return inputs


def _group_column(arguments: Namespace, outline: StoredOutline) -> str | None:
    """That of --group, or else that of the fit, if it has groups."""
    if arguments.new_group:
        return None
    (stored,) = outline.command_line.get("group", [None])
    is_grouped = stored is not None or outline.experiment_count > 1
    if arguments.group is not None and not is_grouped:
        raise ValueError(f"{arguments.fit} has no groups; leave --group out.")
    column = arguments.group or stored
    if is_grouped and column is None:
        raise ValueError(
            f"{arguments.fit} holds several experiments; give the column of their names with "
            "--group, or predict from it in Python."
        )
    return column


def _predict_rows(result: Result, inputs: Columns, arguments: Namespace) -> pd.DataFrame:
    """The table of predictions, in the order of the rows, each from its own group if it has one."""
    options = {"observation_noise": arguments.observation_noise}
    if arguments.adaptive:
        if not isinstance(result, Fit):
            raise ValueError(
                f"{arguments.fit} is a posterior, which has its own average over lengthscale and "
                "lam; leave --adaptive out."
            )
        options["adaptive"] = True
    outputs = output_labels(result)
    if arguments.new_group:
        first = problem_of(result).experiments[0].dataset
        if not can_predict_new(problem_of(result)):
            raise ValueError(
                "--new-group needs a fit whose groups differ only in --random parameters, or in "
                "none under --discrepancy shared."
            )
        outputs = replace(first, name=None).output_labels
    lines = inputs.values.index.to_numpy()
    # Times are echoed as the user wrote them.
    echoed = inputs.values.assign(
        **{inputs.labels[place]: times.cells for place, times in inputs.times.items()}
    )
    if inputs.groups is None:
        with rows_as_lines(lines):
            prediction = result.predict(inputs.values.to_numpy(), **options)
        return _tabulate(echoed, prediction, outputs, arguments)

    datasets = {
        unicodedata.normalize("NFC", experiment.dataset.name or ""): experiment.dataset
        for experiment in problem_of(result).experiments
    }
    labels = inputs.groups.map(label_text)
    tables = []
    for label in labels.unique():
        rows = np.flatnonzero(labels == label)
        x = echoed.iloc[rows].set_axis(rows)
        dataset = datasets.get(label)
        name = label if dataset is None else dataset.name
        with rows_as_lines(lines[rows]):
            prediction = result.predict(
                inputs.values.iloc[rows].to_numpy(), experiment=name, **options
            )
        own = outputs if dataset is None else replace(dataset, name=None).output_labels
        if labels.name not in x.columns:
            x.insert(0, labels.name, inputs.groups.iloc[rows].to_numpy())
        tables.append(_tabulate(x, prediction, own, arguments))
    return pd.concat(tables).sort_index()


def _rebuild_simulator(arguments: Namespace, outline: StoredOutline) -> SimulatorFunction | None:
    """None leaves it to `restore` to use a stored emulator, or to ask for --simulator."""
    if arguments.simulator:
        return load_simulator(arguments.simulator)
    if "formulas" in outline.command_line:
        formulas = outline.command_line["formulas"]
        parameters = outline.command_line.get("parameters", outline.parameter_names)
        return Formulas(formulas, outline.input_names or (), parameters)
    return None


def _tabulate(
    inputs: pd.DataFrame,
    prediction: Prediction | PosteriorPrediction,
    outputs: list[str],
    arguments: Namespace,
) -> pd.DataFrame:
    """The inputs, and then the parts of the prediction for each output."""
    low, high = prediction.interval(arguments.level).unbind(-1)
    parts = {
        "mean": prediction.mean,
        "std": prediction.std,
        "low": low,
        "high": high,
        "simulator": prediction.simulator,
        "discrepancy": prediction.discrepancy,
    }
    if arguments.above is not None or arguments.below is not None:
        parts["probability"] = prediction.probability(arguments.above, arguments.below)
    # A prefix also keeps an input that is called mean apart from the prediction.
    prefixed = len(outputs) > 1 or any(label in parts for label in inputs.columns)
    columns = dict(inputs.items())
    for index, output in enumerate(outputs):
        prefix = f"{output}_" if prefixed else ""
        for name, values in parts.items():
            columns[prefix + name] = values.reshape(len(inputs), -1)[:, index].cpu().numpy()
    return pd.DataFrame(columns)
