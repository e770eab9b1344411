"""Finding the table in a file: each kind of layout, the advice in messages, and random mixes."""

import random
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.options import Layout

VALUES = [[0.5, 0.33], [1.0, 0.45], [2.5, 0.71], [4.0, 0.9], [7.5, 1.24]]
NAMES = ("height", "time")


def lines(template="{h},{t}"):
    """A line for each of `VALUES`, in which {n} counts from 1."""
    return "".join(template.format(n=n, h=h, t=t) + "\n" for n, (h, t) in enumerate(VALUES, 1))


PLAIN = "height,time\n" + lines()


@pytest.fixture
def read(tmp_path):
    """Reads text, or a list of rows as a workbook."""

    def read(content, wanted=NAMES, **layout):
        path = tmp_path / "table"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        return read_columns(str(path), wanted, Layout(**layout))

    return read


def codes(found):
    return [diagnostic.code for diagnostic in found.diagnostics]


def advised_lines(message):
    return re.search(r"--lines (\d*:\d*)", str(message))[1]


# Each layout with the numbers of its columns, and the diagnostics that it must give.
LAYOUTS = {
    "units": ("height,time\nm,s\n" + lines(), "12", ["skipped_text"]),
    "one unit twice": ("height,time\n(mm),(mm)\n" + lines(), "12", ["skipped_text"]),
    "dashes for units": ("height,time\n-,-\n" + lines(), "12", ["skipped_text"]),
    "dashes beside a label": (
        "site,height,time\n,-,-\n" + lines("A,{h},{t}"),
        "23",
        ["skipped_text"],
    ),
    "a pure number": ("height,time\nm,1\n" + lines(), "12", ["skipped_text"]),
    "types": (
        "# gauge\nsite\theight\ttime\n5s\t14n\t14n\n" + lines("A\t{h}\t{t}"),
        "23",
        ["skipped_text"],
    ),
    "settings beside the units": (
        "height,time,Start,Step,\nSequence,Volt,-6e-3,1e-5\n" + lines("{h},{t},"),
        "12",
        ["skipped_text"],
    ),
    "logger": (
        '"TOA5","Site","CR300","1","OS","2"\n"at","n","height","time"\n"TS","RN","m","s"\n'
        '"","","Avg","Avg"\n' + lines('"2024-03-10 12:00:0{n}",{n},{h},{t}'),
        "34",
        ["skipped_text"],
    ),
    "R": ('"height" "time"\n' + lines('"{n}" {h} {t}'), "23", []),
    "R with commas": ('"height","time"\n' + lines('"{n}",{h},{t}'), "23", []),
    "R without quotes": ("height\ttime\n" + lines("{n}\t{h}\t{t}"), "23", ["row_names"]),
    "stamps between spaces": (
        "at height time\n" + lines("2024-03-10 12:00:0{n} {h} {t}"),
        "34",
        [],
    ),
    "settings above": (
        "Version\t2\nSeparator\tTab\nSamples\t5\t5\nX0\t0.0\t0.0\nStep\t1.0\t1.0\nEnd\t\t\t\n"
        "X\theight\ttime\tComment\n" + lines("{n}\t{h}\t{t}"),
        "23",
        [],
    ),
    "a count above": ("5\n" + PLAIN, "12", []),
    "notes on the right": (
        PLAIN.replace("0.33", "0.33,,Mean,0.7").replace("0.71", "0.71,windy"),
        "12",
        [],
    ),
    "notes on the left": (
        "Length,5,,height,time\n" + lines(",,,{h},{t}").replace(",,,0.5", "Step,0.1,,0.5"),
        "45",
        [],
    ),
    "trailer": (PLAIN + "</Data>\nGain=on\n100\nCount,5\n<Pane />\n", "12", ["skipped_text"]),
    "a wider table follows": (
        PLAIN + "SECOND\nf,re,im\n100,5,-1\n10,6,-2\n",
        "12",
        ["skipped_text", "other_table"],
    ),
    "a setting as wide as the table follows": (
        "FIRST\tTABLE\t5\n\tPt\theight\ttime\n\t#\tm\ts\n"
        + lines("\t{n}\t{h}\t{t}")
        + "EOC\tQUANT\t-0.2\tOpen circuit\n",
        "34",
        ["skipped_text"],
    ),
    "cut short": ("at,height,time,T\n" + lines("{n},{h},{t},21") + "6,9", "23", ["cut_line"]),
}


@pytest.mark.parametrize("by_number", [False, True])
@pytest.mark.parametrize("kind", LAYOUTS)
def test_layouts_by_name_and_by_number(read, kind, by_number):
    content, numbers, expected = LAYOUTS[kind]
    found = read(content, list(numbers) if by_number else NAMES)
    assert found.values.to_numpy().tolist() == VALUES
    miscounts = by_number and kind == "stamps between spaces"
    assert codes(found) == (["column_number"] if miscounts else expected)
    assert found.labels == list(NAMES)


@pytest.mark.parametrize("gap", ["     ", " "])
def test_names_with_spaces_between_spaces(read, gap):
    content = f"% Model:   drop\n% Height (m){gap}Fall time (s)\n" + lines("{h}      {t}")
    found = read(content, ["Height", "Fall time"])
    assert found.values.to_numpy().tolist() == VALUES
    assert found.labels == ["Height (m)", "Fall time (s)"]


@pytest.mark.parametrize(("index", "numbers"), [(False, "12"), (True, "23")])
def test_the_header_that_pandas_makes_up(read, index, numbers):
    found = read(pd.DataFrame(VALUES).to_csv(index=index), list(numbers))
    assert found.values.to_numpy().tolist() == VALUES
    assert "numbered_header" in codes(found)


def test_a_word_in_a_column_that_is_not_read_makes_no_header(read):
    found = read(lines("{h},{t},{n}").replace(",1\n", ",failed\n", 1), ["1", "2"])
    assert found.values.to_numpy().tolist() == VALUES


def test_a_decay_may_start_at_0_1(read):
    content = "0,1\n1,0.37\n2,0.14\n3,0.05\n"
    found = read(content, ["1", "2"])
    assert len(found.values) == 4
    (doubt,) = found.diagnostics
    assert len(read(content, ["1", "2"], lines=advised_lines(doubt.message)).values) == 3


@pytest.mark.parametrize("x", ["1", "x-axis", "second"])
def test_a_number_counts_columns_whatever_else_is_asked_for(read, x):
    found = read("x-axis,1,2\nsecond,Volt,Volt\n" + lines("{h},{t},{n}"), [x, "2"])
    assert found.values.to_numpy().tolist() == VALUES
    (doubt,) = (each for each in found.diagnostics if each.code == "column_number")
    assert "not as the column named 2, which is column 3" in doubt.message


@pytest.mark.parametrize("x", ["1", "height"])
def test_a_number_beyond_the_columns_is_a_name(read, x):
    found = read("height,450,500\n" + lines("{h},{n},{t}"), [x, "500"])
    assert found.values.to_numpy().tolist() == VALUES


@pytest.mark.parametrize(("name", "wrong"), [("-Im(Z)/Ohm", "Im(Z)/Ohm"), ("Z''", "Z'")])
def test_signs_and_primes_belong_to_a_name(read, name, wrong):
    content = f"f,{name}\n" + lines()
    assert read(content, ["f", name.lower()]).values.to_numpy().tolist() == VALUES
    with pytest.raises(ValueError, match="no column is named"):
        read(content, ["f", wrong])


def test_a_header_of_merged_cells(read):
    sheet = [["height", "time"], [None, "mean", "sd"], *([h, t, 0.01] for h, t in VALUES)]
    for y in ("mean", "time", "time mean", "2"):
        assert read(sheet, ["height", y]).values.to_numpy().tolist() == VALUES


def test_a_name_that_stands_under_two_others(read):
    sheet = [["Earth", None, "Mars"], [*NAMES, *NAMES], *([9, 8, h, t] for h, t in VALUES)]
    with pytest.raises(ValueError, match=r"\[1, 3\].*'Earth height', 'Mars height'"):
        read(sheet)
    assert read(sheet, ["Mars height", "Mars time"]).values.to_numpy().tolist() == VALUES
    assert read(sheet, ["3", "2", "4"]).labels == ["height", "Earth time", "Mars time"]


def test_sheets_that_cannot_be_read_say_why(read):
    with pytest.raises(ValueError, match="line 7, column time has '#DIV/0!'"):
        read([NAMES, *VALUES, [9, "#DIV/0!"]])
    with pytest.raises(ValueError, match="no data"):
        read([NAMES])


def test_row_names_that_are_read_as_values_get_a_warning(read):
    for span in (None, "2:"):
        assert codes(read(LAYOUTS["R"][0], ["1", "2"], lines=span)) == ["row_names"]


@pytest.mark.parametrize(
    ("content", "match"),
    [
        ("height,time\n1,0,33\n2,0,45\n3,0,55\n", "line 2 has 3 cells"),
        ("height,time,note\n1,0.3,a\n2,0,45,b\n3,0.5,c\n", "line 3 has 4 cells"),
        (PLAIN.replace("1.0,", ""), "line 3 has 1 cells"),
        ("height,time,T\n1,2,20\n2,21\n3,4,\n4,5,\n", "line 3 has 2 cells"),
        (PLAIN + "8\n9\n", "line 7 has 1 cells"),
        (PLAIN + "9,overload\n", "line 7, column time"),
        (PLAIN.replace("0.33", "overload"), "line 2, column time"),
        ("height time\n" + lines("2024-03-10 12:00:0{n} {t}"), "Put a T in its place"),
    ],
)
def test_bad_rows_are_not_taken_for_a_layout(read, content, match):
    with pytest.raises(ValueError, match=match):
        read(content)


@pytest.mark.parametrize(
    ("content", "wanted", "then"),
    [
        ("Drops\n" + PLAIN + "\nOn Mars\nx,y\n1,2\n3,4\n5,6\n", NAMES, NAMES),
        ("Drops\n" + PLAIN + "\nx,y\n1,2\n3,4\n5,6\n", ["1", "2"], ["1", "2"]),
        ("5\n" + lines("{n},{h},{t}"), ["2", "3"], ["2", "3"]),
    ],
)
def test_advice_to_give_lines_works(read, content, wanted, then):
    with pytest.raises(ValueError, match="--lines") as refusal:
        read(content, wanted)
    found = read(content, then, lines=advised_lines(refusal.value))
    assert found.values.to_numpy().tolist() == VALUES


def test_advice_leads_to_the_other_table(read):
    content = LAYOUTS["a wider table follows"][0]
    span = advised_lines(read(content).diagnostics[-1].message)
    assert read(content, ["f", "im"], lines=span).values.to_numpy().tolist() == [
        [100, -1],
        [10, -2],
    ]


@dataclass
class Mix:
    """A random file, what to ask for, the right values, and the line of any fault put into it."""

    text: str
    wanted: list[str]
    values: np.ndarray
    faulty_line: int | None


def random_mix(seed, length):
    rng = random.Random(seed)
    separator = rng.choice(",;\t| ")
    mark = "," if separator in ";\t" and rng.random() < 0.3 else "."
    values = np.random.default_rng(seed).uniform(-50, 50, (length, 2)).round(4)

    # Each column has a name, a unit, and a cell for each row.
    columns = [
        (name, unit, [f"{value:.4f}".replace(".", mark) for value in column])
        for name, unit, column in zip(NAMES, "ms", values.T)
    ]
    others = [
        ("record", "RN", [str(100 + n) for n in range(length)]),
        ("site", "id", [rng.choice(["north", "south"]) for _ in range(length)]),
        ("clock", "TS", [f"{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}" for n in range(length)]),
    ]
    columns += rng.sample(others, rng.randrange(3))
    rng.shuffle(columns)
    names, units, cells = zip(*columns)
    body = [list(row) for row in zip(*cells)]
    positions = [names.index(name) for name in NAMES]

    style = rng.choice(["plain", "plain", "units", "types", "comment", "R", "none", "pandas"])
    heading = {
        "plain": [names],
        "units": [names, units],
        "types": [names, ["14n"] * len(names)],
        "comment": [["# " + names[0], *names[1:]]],
        "R": [[f'"{name}"' for name in names]],
        "none": [],
        "pandas": [["", *map(str, range(len(names)))]],
    }[style]
    if style == "pandas" and separator == " ":
        heading = []
    if style in ("R", "pandas"):
        body = [[f'"{n + 1}"' if style == "R" else str(n), *row] for n, row in enumerate(body)]
        positions = [position + 1 for position in positions]
    has_names = style not in ("none", "pandas")
    by_name = has_names and rng.random() < 0.5

    titles = [["Drop test"], ["# rig 2"], ["Operator", "Ann"], ["-----"], [""]]
    if has_names and style != "comment":
        titles += [["Ambient", "21"], ["Gain", "10", "10"], ["Date", "2024-03-10"]]
    preamble = rng.sample(titles, rng.randrange(4))
    endings = [["End of data"], ["# saved"], ["Operator", "Ann"], ["<Pane/>"], [""]]
    trailer = rng.sample(endings, rng.randrange(3)) * rng.choice([1, 1, 150])

    if separator != " " and rng.random() < 0.3:
        body[rng.randrange(length)] += ["", "checked twice"]
    fault = None
    if rng.random() < 0.2:
        fault = rng.randrange(1, length - 1)
        row = body[fault][: len(names) + (style in ("R", "pandas"))]
        spoilt = [*row[: positions[1]], "0.3x", *row[positions[1] + 1 :]]
        body[fault] = rng.choice([spoilt, row[1:], ["7", *row], ["paused"]])
    elif rng.random() < 0.3:
        body.insert(rng.randrange(1, length), rng.choice([[""], ["# lunch"]]))

    rows = [*preamble, *heading, *body, *trailer]
    return Mix(
        text="".join(separator.join(row) + "\n" for row in rows),
        wanted=list(NAMES) if by_name else [str(position + 1) for position in positions],
        values=values,
        faulty_line=None if fault is None else len(preamble) + len(heading) + fault + 1,
    )


@pytest.mark.parametrize(
    ("seeds", "lengths"),
    [
        (range(150), (4, 6, 12, 40)),
        pytest.param(range(150, 400), (4, 6, 12, 40), marks=pytest.mark.study),
        pytest.param(range(600, 625), (3000,), marks=pytest.mark.study),
    ],
)
def test_random_mixes_are_read_right_or_refused_with_their_cause(read, seeds, lengths):
    outcomes = Counter()
    for seed in seeds:
        mix = random_mix(seed, lengths[seed % len(lengths)])
        try:
            outcome = read(mix.text, mix.wanted).values.to_numpy()
        except ValueError as error:
            outcome = str(error)
        if mix.faulty_line is not None:
            assert f"line {mix.faulty_line}" in str(outcome), seed
            outcomes["faulty"] += 1
        elif isinstance(outcome, str):
            assert re.search(r"line \d+", outcome), seed
            outcomes["refused"] += 1
        else:
            assert np.array_equal(outcome, mix.values), seed
            outcomes["read"] += 1
    assert outcomes["faulty"] > 0
    assert outcomes["read"] >= 0.95 * (outcomes["read"] + outcomes["refused"])
