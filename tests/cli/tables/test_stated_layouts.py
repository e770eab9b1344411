"""What the user states is read as stated, and a guess that could be wrong names its remedy."""

import json
import os
import re
import shlex
import unicodedata
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchko
from torchko.cli.main import main
from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.io.text import decode
from torchko.cli.tables.options import Condition, Layout

VALUES = [[k, 2 * k + 1.25] for k in range(8)]
LINE = "--x x --y y --model a*x --param a=1 --method ls"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(template="{x},{y}"):
    return "".join(template.format(x=x, y=y) + "\n" for x, y in VALUES)


def read(text, wanted="xy", group=None, **layout):
    if text is not None:
        Path("table").write_text(text, "utf-8")
    return read_columns("table", list(wanted), Layout(**layout), group=group)


def values(found):
    return found.values.to_numpy().tolist()


def codes(found):
    return [diagnostic.code for diagnostic in found.diagnostics]


def advised_lines(found):
    return re.search(r"--lines (\d*:\d*)", " ".join(doubt.message for doubt in found.diagnostics))[
        1
    ]


@pytest.mark.parametrize("label", ["Std {x}", "Max-{x}", "#{x}", "SD", "None"])
@pytest.mark.parametrize("wanted", ["xy", "23"])
def test_no_label_costs_a_row(label, wanted):
    found = read("sample,x,y\n" + lines(label + ",{x},{y}"), wanted)
    assert values(found) == VALUES
    assert not found.diagnostics


def test_rows_that_were_skipped_are_read_once_they_are_asked_for():
    table = "id,x,y\n" + lines("a,{x},{y}") + "\nMax,8,9\n"
    assert values(read(table)) == VALUES
    assert values(read(table, lines=advised_lines(read(table)))) == [*VALUES, [8, 9]]

    for header in ("id,x,y\n", ""):
        table = header + lines("a{x},{x},{y}").replace("a0", "#a0")
        assert "--comment none" in read(table, "23").diagnostics[0].message
        assert values(read(table, "23", comment=["none"])) == VALUES


@pytest.mark.parametrize(("sign", "stated"), [("!", ()), ("*", ["*"]), ("REM", ["#", "REM"])])
def test_comment_signs(sign, stated):
    table = f"{sign} 1/15/2020 9:05:10\n{sign} x y\n" + lines(f"{{x}} {{y}}\n{sign} checked")
    for wanted in ("xy", "12"):
        assert values(read(table, wanted, comment=stated)) == VALUES


@pytest.mark.parametrize("header", ["", "n time of fall\n", "#L a b\n", "x y n\n", "# 1 2\n"])
def test_stated_names_replace_any_header(header):
    found = read(header + lines("7 {x} {y}"), names=["n", "x", "y"])
    assert (values(found), found.labels, codes(found)) == (VALUES, ["x", "y"], [])
    with pytest.raises(ValueError, match="2 names for 3 columns"):
        read(None, names=["x", "y"])


@pytest.mark.parametrize("header", ["#L x y", "#L x  y", "# Fields: x y"])
def test_a_tag_is_no_column(header):
    assert values(read(f"{header}\n" + lines("{x} {y}"))) == VALUES


def test_a_tag_that_may_be_a_name_is_pointed_out():
    (doubt,) = read("#L x y\n" + lines("{x} {y} 5")).diagnostics
    assert re.search("starts with 'L'.*--names", doubt.message)
    assert not read("#n x y\n" + lines("5 {x} {y}")).diagnostics


@pytest.mark.parametrize("step", [0, 1, 25000])
def test_the_advice_for_a_line_that_counts_its_block_works(step):
    block = f"{step} 8\n" + "".join(f"{k + 1} {100 + k / 4}\n" for k in range(8))
    found = read("# x y\n" + 2 * block)
    again = read(None, names="xy", lines=advised_lines(found))
    assert values(again) == [[k + 1, 100 + k / 4] for k in range(8)]


@pytest.mark.parametrize("wanted", ["xy", "12"])
def test_a_second_header_behind_a_comment_sign(wanted):
    rows = lines("{x} {y}")
    assert codes(read(f"# x y\n{rows}# z y\n{rows}", wanted)) == ["repeated_header"]
    assert not read(f"# x y\n{rows}# back from lunch\n{rows}# The end\n", wanted).diagnostics


@pytest.mark.parametrize("wanted", ["xy", "12"])
@pytest.mark.parametrize(
    "table",
    [
        "x,y\n{}\nslope,offset\n2,1.25\n",
        "x,y\n{}\nResults\n2,1.25\n",
        "x,y\n{}\nslope,2\noffset,1.25\n",
        "x,y,n\n3.5,8.25,8\n\nx,y\n{}",
        "Gain,10\nOffset,0.5\n\nx,y\n{}\nThe end\n",
        "x,y,,Results\n{},,,F,33\n,,,df,4\n",
        "y,x\n8.25,3.5\nx,y\n{}",
    ],
)
def test_the_largest_table_is_the_one(table, wanted):
    found = read(table.format(lines()), wanted)
    assert values(found) == VALUES
    assert {"other_table", "skipped_text"} & set(codes(found))


def test_rows_are_not_given_up_for_a_line_among_them():
    first, rest = "0,1.25\n1,3.25\n", lines().split("\n", 2)[2]
    assert values(read(f"x,y\n{first}x,y\n{rest}", "12")) == VALUES
    for table in (f"x,y\n{first}heater,on\n{rest}", f"x,y\n{rest}heater,off\n{first}"):
        with pytest.raises(ValueError, match="interrupts"):
            read(table.replace(",", " "), "12")
        with pytest.raises(ValueError, match="interrupts"):
            read(table, "12", lines="1:10")
    stated = read(lines("{x},{x},{y}").replace("0,", "Blank,", 1), names="sxy", lines="1:")
    assert values(stated) == VALUES


def test_what_may_be_another_table_is_pointed_out():
    table = "s,x,y\n" + lines("S{x},{x},{y}") + "\nslope,2,0.05\n"
    assert values(read(table, lines=advised_lines(read(table)))) == VALUES
    table = "x raw,y raw\n" + lines() + "\nx,y\n0.1,3\n"
    assert values(read(table, lines=advised_lines(read(table)))) == VALUES
    assert codes(read(",1,2\n" + lines("A{x},{x},{y}"), "23")) == ["numbered_header"]


@pytest.mark.parametrize(
    ("table", "wanted"),
    [
        ("x, y\n" + lines("{x}, {y}"), "xy"),
        ("# Fields: x, y\n" + lines(), "xy"),
        ("x_s,y/V\n" + lines(), "xy"),
        ("Gain,10\nOffset,0.5\n\n" + lines(), "12"),
        ("s,x,y\n" + lines("#{x},{x},{y}") + "# done\n\nMean,3.5,8\n", "23"),
        (lines("{x} {y} 0 0") + "! noise\n4 0.7 3\n18 2.7 4\n", "12"),
    ],
)
def test_ordinary_files_need_no_flag(table, wanted):
    assert values(read(table, wanted)) == VALUES


def test_notes_that_hold_numbers_are_not_the_table():
    notes = "* Version 4 12\n* Latitude = 41 12.5 N\n"
    for end in ("*END*\n", ""):
        assert values(read(notes + end + lines("9 9 {x} {y} 7"), "34")) == VALUES


def test_a_name_by_its_first_words(capsys):
    table = "Load test, strain gauge 2\nLoad on beam,Strain at tip,Strain at root\n"
    table += lines("{x},{y},1")
    assert values(read(table, ["load", "strain at tip"])) == VALUES
    with pytest.raises(ValueError, match=r"columns \[2, 3\]"):
        read(table, ["load on", "strain"])
    flags = "--x load --y 2 --model a*load+b --param a=1 --param b=0 --method ls --json"
    assert main(f"calibrate table {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx({"a": 2, "b": 1.25})


def test_a_short_table_under_numbers_for_names_and_seasons_are_pointed_out():
    assert codes(read("405,532\n0,1\n0.1,1.2\n0.2,1.4\n", "12")) == ["numbered_header"]
    assert codes(read("x,y\n2001-02,1\n2002-03,3\n", inputs=1)) == ["numbers_as_dates"]
    assert not read("x,y\n2001-02,1\n2001-03,3\n", inputs=1).diagnostics


LABELS = ["1E1", "1D1", "10", "1.1", "1.10", "None", "Na", "a", "a: b", "Orléans"]


def test_a_label_is_the_same_under_where_group_and_predict():
    rows = [
        f"{unicodedata.normalize(form, label)},{x},{slope * x + error}\n"
        for slope, label in enumerate(LABELS)
        for form, x, error in (("NFC", 1, 0.02), ("NFD", 2, -0.01))
    ]
    table = "g,x,y\n" + "".join(rows)
    assert read(table, group="g").groups.nunique() == len(LABELS)
    for place, label in enumerate(LABELS):
        where = [Condition("g", "=", unicodedata.normalize("NFD", label))]
        assert read(None, where=where).values.index.tolist() == [2 * place + 2, 2 * place + 3]

    assert main(f"calibrate table {LINE} --group g --per-group a --save fit".split()) == 0
    assert main(["predict", "fit", "table", "--output", "out.csv"]) == 0
    expected = np.outer(range(len(LABELS)), [1, 2]).ravel()
    assert pd.read_csv("out.csv")["mean"].tolist() == pytest.approx(expected, abs=1e-6)


def test_among_numbers_alone_where_goes_by_value():
    table = "g,x,y\n0.50,1,2\n0.50,2,3\n1.1,3,4\n1.10,4,5\n"
    found = read(table, where=[Condition.parse("g=0.5")])
    assert (len(found.values), codes(found)) == (2, [])
    for condition in ("g=1.1", "g!=1.1"):
        assert codes(read(table, where=[Condition.parse(condition)])) == ["pooled_labels"]


def test_names_survive_every_encoding_that_needs_no_flag():
    rng = np.random.default_rng(0)
    names = ["T (°C)", "µ", "Größe", "c (µg/m³)", "±", "é", "€", "Å", "½", "Z''", "t"]
    for _ in range(40):
        text = ",".join(rng.choice(names, 2)) + "\n" + lines()
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"):
            assert decode(text.encode(encoding), None) == text, encoding
    assert values(read("x,y\n" + lines() + "\0" * 500)) == VALUES


def test_a_stray_cell_pads_no_row():
    book = openpyxl.Workbook()
    for row in (["x", "y"], *VALUES):
        book.active.append(row)
    book.active["XFD100000"] = "note"
    book.save("table")
    assert values(read(None)) == VALUES


def test_a_time_in_an_ods_file_is_read_as_it_is_stored():
    pytest.importorskip("odf")
    from odf import opendocument, table, text

    book = opendocument.OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(sheet := table.Table(name="S"))
    for stored in ("PT00H01M10S", "PT00H02M30.5S", "PT36H00M00S"):
        sheet.addElement(row := table.TableRow())
        row.addElement(table.TableCell())
        row.addElement(cell := table.TableCell(valuetype="time", timevalue=stored))
        cell.addElement(text.P(text="01:10"))
    book.save("table")
    assert values(read(None, "2", inputs=1)) == [[70], [150.5], [36 * 3600]]


def test_a_parquet_column_that_is_not_used_may_hold_anything():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(VALUES, columns=["x", "y"]).assign(id=b"\x80\xff", tags=[[1, 2]] * 8)
    frame.to_parquet("table", row_group_size=3)
    assert values(read(None)) == VALUES
    assert values(read(None, "12", lines="4:7")) == VALUES[2:6]


def test_the_flags_reach_the_reader(capsys):
    Path("table").write_text(lines("{x} {y}\n; 1 1"))
    flags = """--comment ';' --names '"x, m", y' --json"""
    assert main(shlex.split(f"calibrate table {LINE} {flags}")) == 0
    assert json.loads(capsys.readouterr().out)["n"] == len(VALUES)


def test_a_failed_write_names_the_file_and_keeps_the_old_one(monkeypatch, capsys):
    fit = torchko.calibrate(lambda x, theta: theta[0] * x, *np.array(VALUES).T, [1], method="ls")
    Path("table").write_text("x,y\n" + lines())
    Path("kept").write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert main(f"calibrate table {LINE} --save kept".split()) == 1
    assert "kept: No space left" in capsys.readouterr().err

    # The tests may run as a user to whom nothing is read-only.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "kept")
    with pytest.raises(PermissionError, match="kept: it is read-only"):
        fit.save("kept")
    assert main(f"calibrate table {LINE} --save kept".split()) == 1
    assert "--save kept is read-only" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["kept", "table"]
    assert Path("kept").read_text() == "old"


def test_predict_finds_a_group_that_was_saved_with_a_decomposed_accent():
    name = unicodedata.normalize("NFD", "é")
    x, groups = np.array([1.0, 2, 1, 2]), [name, name, "b", "b"]
    Path("line.py").write_text("def line(x, a):\n    return a * x\n")
    start = {"a": torchko.Param(1, per_experiment=True)}
    y = [3.02, 5.99, 1.02, 1.99]
    torchko.calibrate(lambda x, a: a * x, x, y, start, groups=groups, method="ls").save("fit")
    Path("table").write_text("g,x\né,10\n", "utf-8")
    flags = "--simulator line.py:line --x x --group g --output out.csv"
    assert main(f"predict fit table {flags}".split()) == 0
    assert pd.read_csv("out.csv")["mean"].tolist() == pytest.approx([30])
