"""What the cells of a table mean: times, --where, codes for no value, and where they came from."""

import ast
import io
import json
import random
import re
import shlex
from contextlib import redirect_stdout
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchko
from torchko._utils.diagnostics import Diagnostic
from torchko.cli.main import main
from torchko.cli.output import merge_repeats
from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.options import Condition, Layout
from torchko.cli.tables.values.diagnostics import find_codes

LINE = "--model a*x+b --param a=1 --param b=0 --method ls"
NOISE = [0.01, -0.01, -0.01, 0.01]  # orthogonal to any line through four even steps


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(command, fails=False):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert bool(code) == fails, printed.err
        return printed.err if fails else printed.out

    return run


def write(name="t.csv", **columns):
    pd.DataFrame(columns).to_csv(name, index=False)


def read_times(cells, **flags):
    write(t=cells, y=np.arange(len(cells)) ** 2 + 0.37)
    return read_columns("t.csv", ["t", "y"], Layout(inputs=1, **flags), allow_missing=True)


def elapsed(cells, **flags):
    return read_times(cells, **flags).values["t"].tolist()


def codes_of(read):
    return [found.code for found in read.diagnostics]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y-%m-%d", "%Y-%m"),
        *("%d.%m.%Y %H:%M:%S", "%d/%m/%Y", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y", "%d-%b-%y"),
        *("%d %B %Y, %H:%M", "%b %d, %Y", "%d%b%Y", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"),
        *("%Y-%m-%dT%H:%M:%S%z", "%Y%m", "%b %Y"),
    ],
)
def test_dates_agree_with_the_standard_library(form):
    rng = random.Random(form)
    start = datetime(1995, 1, 1, tzinfo=UTC)
    zones = [timezone(timedelta(minutes=minutes)) for minutes in (0, -210, 345, 60)]
    moments = [start + timedelta(seconds=rng.uniform(0, 1e9)) for _ in range(60)]
    cells = [moment.astimezone(rng.choice(zones)).strftime(form) for moment in moments]
    parsed = [datetime.strptime(cell, form) for cell in cells]
    origin = min(parsed).replace(microsecond=0)
    hours = [(moment - origin) / timedelta(hours=1) for moment in parsed]
    assert elapsed(cells, time_unit="h") == pytest.approx(hours, rel=0, abs=1e-10)


@pytest.mark.parametrize(
    ("cells", "expected", "stated"),
    [
        (["2024-03-01", "2024-02-28", "NA"], [2, 0, np.nan], "in days since 2024-02-28"),
        (["1/13/2024 9:00", "1/13/2024 10:00"], [0, 3600], "in s since 2024-01-13 09:00:00"),
        (
            ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", "2024-10-27T02:30Z"],
            [0, 3600, 7200],
            "in s since 2024-10-27 00:30:00 UTC",
        ),
        (["12:00:01 AM", "12:00:01 PM"], [1, 43201], "in s since 00:00:00"),
        (["0:00:01.5", "25:00:00", "2 days, 0:00:01"], [1.5, 90000, 172801], "in s since 00:00:00"),
        (["00:01.5", "75:00.0"], [1.5, 4500], "in s since 00:00:00"),
        (["01:00:00", "02:00:00", "23:00:00"], [3600, 7200, 82800], "in s since 00:00:00"),
    ],
)
def test_the_origin_and_the_unit_are_stated(cells, expected, stated):
    read = read_times(cells)
    assert read.values["t"].tolist() == pytest.approx(expected, nan_ok=True)
    assert str(read.timeline(0)) == stated
    assert not read.diagnostics


def test_a_clock_passes_midnight_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    minutes = np.arange(22 * 60, 27 * 60, 20)
    days = np.arange(20 * 60, 80 * 60, 90)
    for truth in (minutes, minutes[::-1], days, days[::-1], *map(rng.permutation, [minutes] * 5)):
        read = read_times([f"{m // 60 % 24}:{m % 60:02}:00" for m in truth], time_unit="min")
        assert read.values["t"].tolist() == truth.tolist()
        assert codes_of(read) == ["day_assumed"]


def test_a_clock_that_starts_again_stays_on_its_day():
    read = read_times([f"{hour}:00:00" for hour in (6, 8, 10, 12, 14, 16, 18, 20) * 2])
    assert read.values["t"].max() == 20 * 3600
    assert codes_of(read) == ["day_assumed"]
    overnight = ["22:00:00", "22:10:00", "6:00:00", "6:10:00"]
    assert codes_of(read_times(overnight)) == ["day_assumed"]
    assert not read_times(["0:00:00", "0:10:00", "0:20:00"] * 2).diagnostics


def test_new_dates_in_another_order_than_the_fitted_ones(capsys):
    Path("old.csv").write_text("x,y\n13/01/2024,1\n14/01/2024,2.1\n15/01/2024,2.9\n", "utf-8")
    assert main(f"calibrate old.csv --x x --y y {LINE} --save fit".split()) == 0
    for second, flags, warns in [
        ("13/12/2024", "", False),
        ("12/13/2024", "", True),
        ("12/13/2024", "--date-order mdy", False),
    ]:
        Path("new.csv").write_text(f"x\n01/12/2024\n{second}\n", "utf-8")
        assert main(f"predict fit new.csv {flags}".split()) == 0
        assert ("read in the order mdy" in capsys.readouterr().err) == warns


def test_an_ambiguous_date_is_refused_with_advice_that_works():
    cells = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(ValueError, match=r"line 2.*--date-order dmy or --date-order mdy"):
        read_times(cells)
    assert elapsed(cells, date_order="dmy") == [0, 29, 60]
    assert elapsed(cells, date_order="mdy") == [0, 1, 2]


@pytest.mark.parametrize(
    ("cells", "match"),
    [
        (["2023-02-27", "2023-02-28", "2023-02-29"], "line 4.*no day of the calendar"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4.*in the order dmy"),
        (["24/01/28", "24/01/29"], "--date-order dmy or --date-order ymd"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "line 3.*no time zone"),
        (["2024-01-01 10:00", "11:00:00"], "line 3.*no date"),
        (["10:00:00", "10:61:00", "11:00:00"], "line 3.*no date or time"),
        (["1:00 PM", "13:00 PM", "2:00 PM"], "line 3.*no date or time"),
        ([f"202302{day}" for day in range(24, 30)], "line 7.*no day of the calendar"),
    ],
)
def test_bad_times_are_refused(cells, match):
    with pytest.raises(ValueError, match=match):
        read_times(cells)


def test_numbers_that_spell_dates():
    cells = [20240130, 20240131, 20240201]
    assert elapsed(cells) == elapsed(np.array(cells, float)) == [0, 1, 2]
    assert codes_of(read_times(cells)) == ["numbers_as_dates"]
    assert not read_times(cells, date_order="ymd").diagnostics
    assert elapsed(cells, date_order="none") == cells
    for numbers in (range(20000000, 21000000, 10100), range(200001, 200100), range(1990, 2020)):
        assert elapsed(list(numbers)) == list(numbers)


def test_dates_in_a_workbook(run):
    days = pd.date_range("2024-02-27", periods=4)
    table = pd.DataFrame({"day": days, "y": 2 * np.arange(4) + 1 + NOISE})
    table.to_excel("t.xlsx", index=False)
    found = json.loads(run(f"calibrate t.xlsx --x day --y y {LINE} --json"))
    assert found["params"] == pytest.approx({"a": 2, "b": 1})


def test_zoned_times_in_parquet_pass_the_change_to_summer_time(run):
    pytest.importorskip("pyarrow")
    hours = pd.date_range("2024-03-31 00:00", periods=4, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"t": hours, "y": 2 * np.arange(4) + 1 + NOISE}).to_parquet("t.parquet")
    found = json.loads(run(f"calibrate t.parquet --x t --y y {LINE} --time-unit h --json"))
    assert found["params"] == pytest.approx({"a": 2, "b": 1})
    assert found["source"]["times"]["t"]["origin"] == "2024-03-30 23:00:00"


def test_a_posterior_of_groups_keeps_its_dates(run):
    days = [f"2024-01-0{day}" for day in (1, 2, 3, 4)]
    y = np.concatenate([slope * np.arange(4) + NOISE for slope in (2, 3, 50)])
    write(k=np.repeat(list("ABC"), 4), t=days * 3, y=y)
    model = "--model a*t --param a=0:9 --method ls --group k --per-group a --draws 400"
    assert "where k!=C" in run(f"sample t.csv --x t --y y {model} --where k!=C --save post")
    write("new.csv", k=["B", "A"], t=["11 Jan 2024", "2024-01-06"])
    predicted = pd.read_csv(io.StringIO(run("predict post new.csv")))
    assert predicted["t"].tolist() == ["11 Jan 2024", "2024-01-06"]
    assert predicted["mean"].tolist() == pytest.approx([30, 10], abs=0.1)


def test_runs_are_counted_from_the_origin_of_the_measurements(run):
    write(t=[f"2024-01-0{day}" for day in (3, 4, 5, 6)], y=2 * np.arange(3, 7) + np.array(NOISE))
    day, a = (grid.ravel() for grid in np.meshgrid(np.arange(1, 9), [1, 1.7, 2.4, 3]))
    write("runs.csv", t=[f"2024-01-0{number}" for number in day], a=a, y=a * day)
    found = json.loads(
        run("calibrate t.csv --x t --y y --runs runs.csv --param a --method ls --json")
    )
    assert found["params"]["a"] == pytest.approx(2, abs=0.02)


def test_a_column_of_dates_and_one_of_times_add_up(run):
    dates = ["2024-01-01"] * 2 + ["2024-01-02"] * 2
    write(d=dates, t=["22:00", "23:00", "00:00", "01:00"], y=2 * np.arange(22, 26) + 1 + NOISE)
    flags = LINE.replace("a*x", "a*(d+t)")
    found = json.loads(run(f"calibrate t.csv --x d --x t --y y {flags} --time-unit hours --json"))
    assert found["params"] == pytest.approx({"a": 2, "b": 1})


@pytest.mark.parametrize(
    ("cells", "later", "hours"),
    [
        ([f"13/02/2024 0{hour}:00" for hour in range(4)], ["01/03/2024", "12/02/2024"], [408, -24]),
        (["22:00:00", "23:00:00", "00:00:00", "01:00:00"], ["02:00:00", "21:00:00"], [4, -1]),
    ],
)
def test_predict_keeps_the_origin_the_unit_and_the_cells(run, cells, later, hours):
    write(t=cells, y=2 * np.arange(4) + 1 + NOISE)
    summary = run(f"calibrate t.csv --x t --y y {LINE} --time-unit h --save fit")
    assert "t is counted in h since" in summary
    write("new.csv", t=later)
    predicted = pd.read_csv(io.StringIO(run("predict fit new.csv")))
    assert predicted["t"].tolist() == later
    assert predicted["mean"].tolist() == pytest.approx([2 * hour + 1 for hour in hours])
    write("new.csv", t=["2024-03-01T00:00Z"])
    assert "Write them alike" in run("predict fit new.csv", fails=True)


def test_a_time_unit_is_not_ignored(run):
    write(x=range(4), y=NOISE)
    assert "there is none" in run(f"calibrate t.csv --x x --y y {LINE} --time-unit h", fails=True)


MIXED = """site,id,depth,day,y
A,007,1,2024-01-01,1.5
A,7,2.0,2024-01-02,2.5
B,7.0,n.d.,2024-01-03,broken
A,8,,2024-01-04,4.5
C,9,-999,2024-01-05,5.5
C,10,10,2024-01-06,6.5
"""


def lines_where(*texts):
    Path("t.csv").write_text(MIXED, encoding="utf-8")
    layout = Layout(where=[Condition.parse(text) for text in texts], missing=["-999"])
    read = read_columns("t.csv", ["y"], layout)
    return read.values.index.tolist(), codes_of(read)


@pytest.mark.parametrize(
    ("conditions", "lines"),
    [
        (["site=A"], [2, 3, 5]),
        (["1 == 'C'"], [6, 7]),
        (["site!=B", "id=7"], [3]),
        (["id=007"], [2]),
        (["depth<5", "site!=B"], [2, 3]),
        (["depth!=n.d.", "depth>=2"], [3, 7]),
        (["depth="], [5]),
        (["day>2024-01-03", "day<=5 Jan 2024"], [5, 6]),
    ],
)
def test_where(conditions, lines):
    assert lines_where(*conditions) == (lines, [])


@pytest.mark.parametrize(
    ("conditions", "match"),
    [
        (["site=a"], "no row meets --where site=a; column site has 'A', 'B', 'C'"),
        (["site=C", "id=7"], "before it leave, column id has '9', '10'"),
        (["depth<5"], "line 4.*cannot compare.*depth!=n.d."),
        (["site>A"], "must compare with a number"),
        (["site"], "must look like"),
        (["depth>1 and depth<5"], "Repeat --where"),
        (["place=A"], "no column is named 'place'"),
    ],
)
def test_where_is_refused_with_its_cause(conditions, match):
    with pytest.raises(ValueError, match=match):
        lines_where(*conditions)


def test_rows_that_are_left_out_may_be_summaries_or_have_ambiguous_dates():
    write(k=["1/2/24"] * 4 + ["mean", "2/2/24"], y=[1.5, 2.5, 4.5, 3.5, 3, 7.5])
    layout = Layout(where=[Condition.parse("k=1/2/24")])
    assert read_columns("t.csv", ["y"], layout).values.index.tolist() == [2, 3, 4, 5]


def test_a_condition_that_excludes_nothing_gets_a_warning():
    assert lines_where("site!=b", "site=A") == ([2, 3, 5], ["idle_condition"])


def test_the_source_is_in_the_summary_the_json_and_the_report(run):
    y = 2 * np.arange(4) + 1 + NOISE
    write(**{"k": list("abaaab"), "x": [0, "?!", 1, 2, 3, 9], "-y": [y[0], 0, *y[1:], 0]})
    command = f"calibrate t.csv --x 2 --y -y {LINE} --where k=a"
    summary = run(f"{command} --report page.html --save fit")
    for line in ("t.csv, 4 of lines 2 to 6, where k=a", "x = x; y = -y", "model: -y = a*x+b"):
        assert line in summary
        assert line in Path("page.html").read_text(encoding="utf-8")
    found = json.loads(run(f"{command} --json"))
    assert found["params"] == pytest.approx({"a": 2, "b": 1})
    source = found["source"]
    assert (source["file"], source["lines"], source["rows"]) == ("t.csv", [2, 6], 4)
    assert (source["columns"], source["model"]) == ({"x": ["x"], "y": ["-y"]}, {"-y": "a*x+b"})
    predicted = pd.read_csv(io.StringIO(run("predict fit t.csv --where x!=?! --where x>5")))
    assert predicted["mean"].tolist() == pytest.approx([19])


def test_notes_name_the_lines_of_the_file(run):
    x = np.linspace(0, 4, 60)
    y = 2 * x + 1 + np.random.default_rng(0).normal(0, 0.02, 60)
    y[[11, 40]] += [1.4, -1.1]
    y[5] = np.nan
    write(k=["b"] * 3 + ["a"] * 57, x=x, y=y)
    command = f"calibrate t.csv --x x --y y {LINE} --where k=a --nan-policy omit"
    for flags in ("", "--json", "--noise student"):
        assert "lines 13, 42" in " ".join(run(f"{command} {flags}").split())


def test_a_second_table_is_explained(run):
    assert "One table is taken" in run(f"calibrate a.csv b.csv --x x --y y {LINE}", fails=True)


@pytest.mark.parametrize(
    "code",
    [-7999, -6999, -9999.9, -99.99, 999.9, -8888, 99999, 65535, -32768, 1e20, 9.96921e36, -99],
)
def test_a_code_is_found_and_its_advice_works(run, code):
    y = np.random.default_rng(0).normal(15, 4, 30).round(2)
    y[7] = code
    write(x=range(30), y=y)
    command = f"calibrate t.csv --x x --y y {LINE} --json"
    (warning,) = (text for text in json.loads(run(command))["warnings"] if "--missing" in text)
    assert warning.startswith("Line 9, column y")
    assert json.loads(run(f"{command} {warning.split()[-1][:-1]}"))["n"] == 29


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [
        (0, 5000, [-999]),
        (0, 500, [-1, -1]),
        (0, 8000, [9999, 9999]),
        (990, 1030, [0, 0]),
        (0, 30, [-9999, -999, 9999]),
        (0, 30, [99, 99]),
    ],
)
def test_codes_that_are_near_or_several(low, high, codes):
    values = np.random.default_rng(0).uniform(low, high, 200).round(1)
    assert find_codes(np.append(values, codes)) == sorted(set(codes))


HONEST = {
    "normal": lambda rng, n: rng.normal(rng.uniform(-100, 100), 10, n).round(rng.integers(3)),
    "cauchy": lambda rng, n: (10 * rng.standard_cauchy(n)).round(rng.integers(3)),
    "lognormal": lambda rng, n: rng.lognormal(2, 2, n).round(rng.integers(3)),
    "poisson": lambda rng, n: rng.poisson(10 ** rng.uniform(-1, 3), n),
    "zipf": lambda rng, n: rng.zipf(2, n),
    "rain": lambda rng, n: (rng.exponential(8, n) * (rng.random(n) < 0.3)).round(1),
    "doses": lambda rng, n: rng.choice([0, 0.1, 0.316, 1, 3.16, 10, 31.6, 100, 316, 1000], n),
    "dilutions": lambda rng, n: 2 ** rng.integers(0, 17, n),
    "levels": lambda rng, n: rng.choice([-1, 0, 1, 2, 5, 10, 20, 50, 100], n),
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_data_seldom_raise_an_alarm(kind):
    rng = np.random.default_rng(0)
    columns = [HONEST[kind](rng, n).astype(float) for n in (6, 12, 40, 300) * 150]
    share = np.mean([bool(find_codes(column)) for column in columns])
    print(kind, share)
    assert share <= 0.01


def test_many_warnings_of_a_kind_become_one():
    many = [Diagnostic.warning("odd", f"Line {line} is odd.") for line in range(9)]
    other = Diagnostic.warning("other", "Other.")
    first, second = merge_repeats([*many[:4], other, *many[4:]])
    assert (first.message, second) == ("Line 0 is odd. There are 8 more like this.", other)


def test_every_diagnostic_can_be_printed_on_a_windows_console():
    unprintable = []
    for path in Path(torchko.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if "tables" in path.parts or not re.search(r"Diagnostic\b|Summary\b", source):
            continue
        tree = ast.parse(source)
        # Docstrings are not printed, and a traceback escapes what the console lacks.
        exempt = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Raise):
                exempt.update(ast.walk(node))
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and node not in exempt:
                text = str(node.value)
                if text.encode("cp1252", "replace").decode("cp1252") != text:
                    unprintable.append((path.name, text))
    assert not unprintable


def test_the_command_prints_any_name_on_a_windows_console():
    write(**{"φ": range(4), "y": NOISE})
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as console:
        assert main(f"calibrate t.csv --x φ --y y {LINE}".split()) == 0
    assert rb"x = \u03c6" in console.buffer.getvalue()
