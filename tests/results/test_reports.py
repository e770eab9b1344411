"""Summaries, diagnostics, plots, exports and the progress bar."""

import inspect
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, wave, wave_data

import torchko
from torchko._utils.diagnostics import Diagnostic
from torchko.results import export
from torchko.results.report import render_page


def test_summary_holds_the_estimates():
    fit = torchko.calibrate(wave, *wave_data(), {"height": 1, "rate": 1.3})
    row = next(line for line in str(fit).splitlines() if line.startswith("rate")).split()
    close([float(row[1]), float(row[2])], [fit.params["rate"], fit.stderr[1]], 1e-3)


def test_plot_draws_the_prediction_and_keeps_names_as_text():
    x, y = wave_data()
    fit = torchko.calibrate(wave, pd.Series(x, name=r"cost in $\oops$"), y, [1, 1.3])
    figure = fit.plot()
    figure.canvas.draw()
    for axes, part in zip(figure.axes, ("mean", "discrepancy"), strict=True):
        grid, drawn = next(
            line for line in axes.lines if line.get_label() == "prediction"
        ).get_data()
        close(drawn, getattr(fit.predict(grid), part), atol=1e-12)
        assert axes.get_xlabel() == r"cost in $\oops$"


def test_plot_has_a_panel_for_each_input():
    x = np.random.default_rng(0).random((20, 3))
    figure = torchko.calibrate(lambda x, t: x @ t, x, np.sin(x).sum(1), [1, 1, 1]).plot()
    assert [axes.get_xlabel() for axes in figure.axes] == ["measured y", "x0", "x1", "x2"]


def test_the_bar_shows_only_when_wanted(capsys):
    for progress, shown in ((None, False), (True, True)):
        torchko.calibrate(wave, *wave_data(), bounds=[(0, 5), (1, 2)], progress=progress)
        assert ("starts" in capsys.readouterr().err) == shown


def fit_with_a_warning_and_a_note():
    x, y = wave_data()
    with pytest.warns(torchko.CalibrationWarning) as caught:
        fit = torchko.calibrate(
            wave, x, np.r_[np.nan, y[1:]], [1, 1.5], bounds=[(0, 1), (1, 2)], nan_policy="omit"
        )
    assert {warning.filename for warning in caught} == {__file__}
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    return fit


def test_diagnostics_are_the_warnings_and_then_the_notes():
    fit = fit_with_a_warning_and_a_note()
    first, *_, last = fit.diagnostics
    assert isinstance(fit.diagnostics, tuple)
    assert (first.code, first.severity) == ("on_bound", "warning")
    assert (last.code, last.severity) == ("omitted_values", "note")
    assert str(fit).endswith(f"Note: {last.message}")


def test_notes_are_worked_out_once_and_only_when_read(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr("torchko.results.fit.notes", lambda *given: calls.append(given) or [])
    fit = torchko.calibrate(wave, *wave_data(), [2, 1.5])
    fit.predict([1.0])
    fit.save(tmp_path / "fit")
    assert fit.warnings == ()
    assert not calls
    assert fit.diagnostics == ()
    assert "Note" not in str(fit)
    assert len(calls) == 1


def test_warnings_of_predictions_and_plots_point_at_the_caller():
    def holed(x, theta):
        return wave(x, theta) + torch.where((x - 1.5).abs() < 0.1, torch.nan, 0)

    fit = torchko.calibrate(holed, [0.0, 1, 2, 3], [0.1, 2, 0.2, -1.9], [2, 1.5])
    for task in (lambda: fit.predict([1.5]), fit.plot):
        with pytest.warns(torchko.CalibrationWarning, match="not finite at x_new") as caught:
            task()
        assert [warning.filename for warning in caught] == [__file__]


def test_further_warnings_come_first_and_none_comes_twice():
    fit = fit_with_a_warning_and_a_note()
    table = Diagnostic.warning("table", "A <column> looks odd.")
    caught = Diagnostic.warning("caught", fit.warnings[0])
    extended = export.with_diagnostics(fit, [table, caught, table])
    assert extended.diagnostics == (table, *fit.diagnostics)

    plain = json.loads(json.dumps(export.as_plain(extended), allow_nan=False))
    assert plain["warnings"] == [table.message, *fit.warnings]
    assert plain["notes"][-1] == "1 missing value was omitted."
    page = render_page(extended, "torchko calibrate <table>")
    assert "A &lt;column&gt; looks odd." in page
    assert "<table>" in page
    assert "calibrate <table>" not in page


@pytest.mark.parametrize("name", ["calibrate", "calibrate_joint", "compare", "load"])
def test_every_argument_is_documented(name):
    function = getattr(torchko, name)
    for argument in inspect.signature(function).parameters:
        assert f"{argument}: " in function.__doc__


def test_calibrate_returns_the_class_that_its_help_names():
    fit = torchko.calibrate(wave, *wave_data(), [2, 1.5])
    assert inspect.signature(torchko.calibrate).return_annotation is type(fit) is torchko.Fit


def test_a_fit_and_its_summary_import_neither_matplotlib_nor_botorch():
    program = (
        "import sys, torchko\n"
        "str(torchko.calibrate(lambda x, t: t[0] * x, [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9], [1]))\n"
        "assert not {'matplotlib', 'botorch'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_long_label_stays_beside_its_panel():
    x, y = wave_data()
    name = "Temperature of the air at a height of 2 m [deg C]"
    figure = torchko.calibrate(wave, x, pd.Series(y, name=name), [2, 1.5]).plot()
    figure.canvas.draw()
    for axes in figure.axes:
        assert " ".join(axes.get_ylabel().split()).endswith(name)
        assert axes.yaxis.label.get_window_extent().height < axes.get_window_extent().height
