"""What data loggers write, on made-up data, and slips in a command that must be pointed out."""

import json
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from torchko.cli.main import main
from torchko.cli.parameters import parse_params
from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.options import Condition, Layout

ROWS = [[7, 10.5, 200], [9, 11.5, 300], [13, 12.5, 450]]
LINE = "--param a=1 --param b=1 --method ls --starts 1 --json"
# A column that counts the rows under "#", commas in names, and events in rows of their own.
COUNTED = (
    '"Plot Title: shed"\n'
    '"#","Date Time, GMT+01:00","Temp, °C (S/N: 1, S/N: 2)","Stopped (S/N: 1)"\n'
    + "".join(f"{n},03/14/24 0{2 * n}:00:00 PM,{20 - 3 * n + n % 2 / 1e6},\n" for n in range(1, 5))
    + "5,03/14/24 08:07:00 PM,,Logged\n"
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(command, table, status=0):
        Path("table").write_text(table, "utf-8")
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def read(table, wanted, any_unit=False, **layout):
    Path("table").write_text(table, "utf-8")
    return read_columns("table", wanted, Layout(**layout), any_unit=any_unit)


def text_of(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def codes(found):
    return [diagnostic.code for diagnostic in found.diagnostics]


@pytest.mark.parametrize("columns", ["--x 'Date Time' --y Temp", "--x 2 --y 3"])
def test_a_header_that_starts_with_a_quoted_hash(run, columns):
    flags = f"{columns} --model a+b*date_time --time-unit h --nan-policy omit --save fit {LINE}"
    fit = json.loads(run(f"calibrate table {flags}", COUNTED).out)
    assert fit["params"] == pytest.approx({"a": 17, "b": -1.5}, abs=1e-5)
    assert fit["source"]["columns"]["x"] == ["Date Time, GMT+01:00"]

    printed = run("predict fit table --json", "Date Time\n03/15/24 12:00:00 AM\n")
    assert json.loads(printed.out)["mean"] == pytest.approx([17 - 1.5 * 10], abs=1e-4)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("first", ["#", "% RH", "% RH, wet", "# of cells; live", "//"])
def test_a_comment_sign_in_quotes_shifts_no_name(first, separator):
    header = separator.join(f'"{name}"' for name in (first, "a, m", "b"))
    found = read(f"{header}\n{text_of(ROWS, separator)}", ["a, m", "b"])
    assert found.values.to_numpy().tolist() == [row[1:] for row in ROWS]


def test_what_follows_a_comma_in_a_name_may_be_left_out_but_not_changed():
    table = '"T, °C",T,"p, hPa"\n' + text_of(ROWS)
    assert read(table, ["T", "p"]).labels == ["T", "p, hPa"]
    with pytest.raises(ValueError, match="no column is named 'p, bar'"):
        read(table, ["p, bar"], any_unit=True)
    with pytest.raises(ValueError, match=r"columns \[1, 2\]"):
        read('"T, in","T, out",p\n' + text_of(ROWS), ["T"])


@pytest.mark.parametrize("header", ["#\ta\tb\tc", "a\t\tb\tc", "\ta\tb\tc", "# Names:\ta\tb\tc"])
def test_padding_in_a_header_shifts_no_name(header):
    found = read(f"{header}\n" + text_of(ROWS, "\t"), ["a", "b"])
    assert found.values.to_numpy().tolist() == [row[:2] for row in ROWS]
    assert codes(found) == ["surplus_names"]


def test_rows_may_leave_out_their_last_cells():
    found = read("a,b,c,remark\n" + text_of(ROWS), ["a", "c"])
    assert found.values.to_numpy().tolist() == [row[::2] for row in ROWS]
    assert not found.diagnostics


def test_the_advice_for_a_header_that_lacks_names_works():
    table = "a,b\n" + text_of(ROWS)
    with pytest.raises(ValueError, match="give --names"):
        read(table, ["a", "b"])
    found = read(table, ["a", "b", "c"], names=["a", "b", "c"])
    assert found.values.to_numpy().tolist() == ROWS
    assert not found.diagnostics


@pytest.mark.parametrize("header", ["", "at\n", "Date Time\n"])
@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        ("2024-03-10 12:00\n2024-03-10 15:00\n", [0, 3]),
        ("10 Mar 2024\n12 Mar 2024\n", [0, 48]),
        ("March 10, 2024\nMarch 12, 2024\n", [0, 48]),
        ("11:30 AM\n2:30 PM\n", [11.5, 14.5]),
    ],
)
def test_one_column_of_times_is_not_split_at_its_spaces(header, cells, hours):
    found = read(header + cells, [header.strip() or "1"], inputs=1, time_unit="h")
    assert found.values.iloc[:, 0].tolist() == hours


def test_two_columns_that_could_be_one_time_stay_two():
    assert read("20240310 12\n20240311 13\n", ["1"]).values.iloc[0, 0] == 20240310
    found = read("date time\n2024-03-10 12:00\n2024-03-12 18:00\n", ["date"], inputs=1)
    assert found.values["date"].tolist() == [0, 2]


def test_a_clock_time_is_not_read_without_its_half_of_the_day():
    with pytest.raises(ValueError, match="11:00:00 AM, and the space"):
        read("11:00:00 AM 1.5\n01:00:00 PM 2.5\n", ["1", "3"], inputs=1)


def test_a_clock_beside_a_date_is_plainly_hours_and_minutes():
    table = "date,time\n2024-03-10,23:30\n2024-03-11,00:30\n"
    assert not read(table, ["date", "time"], inputs=2).diagnostics


def test_a_first_row_of_codes_for_the_columns_is_pointed_out():
    rng = np.random.default_rng(0)
    for _ in range(20):
        columns = [np.arange(30), rng.standard_cauchy(30), 1e3 * 0.3 ** np.arange(30)]
        rows = text_of(np.column_stack(columns))
        assert "numbered_header" not in codes(read(rows, ["1", "2"]))
    rows = text_of(np.column_stack([np.arange(30), rng.normal(size=(30, 2))]))
    assert "numbered_header" in codes(read("94255,2018,1000\n" + rows, ["2", "3"]))


def test_clock_times_written_as_numbers_are_pointed_out_and_the_advice_works(run):
    minutes = np.arange(500, 800, 20)
    y = 2 + minutes / 20 + minutes % 3 / 1e6
    table = "t,y\n" + text_of(zip(minutes // 60 * 100 + minutes % 60, y))
    command = f"calibrate table --x t --y y {LINE} --model "
    advice = "(t-40*floor(t/100))/60"
    assert advice in run(command + "a+b*t", table).err
    assert advice in run(command + "a+b*t --time-unit h", table, status=1).err
    printed = run(command + f"a+b*{advice}", table)
    assert json.loads(printed.out)["params"] == pytest.approx({"a": 2, "b": 3}, abs=1e-4)
    assert "clock" not in printed.err


@pytest.mark.parametrize(
    "x", [range(0, 1200, 50), range(0, 1200, 100), range(50), [1, 2, 5, 10, 20, 50, 100, 200, 500]]
)
def test_round_numbers_are_not_taken_for_clock_times(run, x):
    table = "t,y\n" + text_of((t, t + t % 7) for t in x)
    assert "clock" not in run(f"calibrate table --x t --y y --model a+b*t {LINE}", table).err


def test_a_constant_that_hides_an_input_is_pointed_out(run):
    table = "t,e (kPa),y\n" + text_of([*ROWS, [14, 9.5, 470]])
    command = f"calibrate table --x t --x e --y y {LINE} --model "
    assert "For that input, write x2" in run(command + "a*t+b*e", table).err
    assert "constant" not in run(command + "a*t+b*e*x2", table).err


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--lines 1:2 --lines :4", 0, "--lines takes one value, so :4 replaces 1:2"),
        ("--sheet a --sheet b", 1, "--sheet takes one value"),
        ("--where t>0 --date-order dmy", 1, "--date-order is for"),
    ],
)
def test_no_flag_is_dropped(run, flags, status, cause):
    command = f"calibrate table --x t --y y --model a+b*t {LINE} {flags}"
    assert cause in run(command, "t,y,z\n" + text_of(ROWS), status).err


def test_a_name_alone_keeps_the_start_that_it_was_given():
    assert parse_params(["a=2,0:5", "a"]).starts == {"a": 2}


def test_a_reader_that_stops_early_costs_no_file(run, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        command = f"calibrate table --x t --y y --model a+b*t --save fit {LINE}"
        assert "error" not in run(command, "t,y,z\n" + text_of(ROWS)).err
    assert Path("fit").exists()


@pytest.mark.parametrize("condition", ["q<5", "q<=5", "q>1", "q>=1"])
def test_a_code_for_no_value_meets_no_comparison(condition):
    where = [Condition.parse(condition)]
    found = read("t,q\n1,-999\n2,3\n3,999\n", ["t"], where=where, missing=["-999", "999"])
    assert found.values["t"].tolist() == [2]


def test_an_outlier_among_replicates_is_named_by_its_line(run):
    t = np.arange(20)
    y = t[:, None] + np.random.default_rng(0).uniform(-0.1, 0.1, (20, 2))
    y[3, 1] += 5
    table = "t,y,z\n" + text_of(np.column_stack([t, y]))
    printed = run(f"calibrate table --x t --y y --y z --replicates --model a+b*t {LINE}", table)
    assert re.search(r"\bline 5\b", str(json.loads(printed.out)["notes"]))
