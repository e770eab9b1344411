"""Tables in every container, and large tables, which must be read just as small ones are."""

import functools
import gzip
import io
import lzma
import random
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.io import text, thinning
from torchko.cli.tables.options import Layout, ReadingLimits
from torchko.cli.tables.values import numbers

TABLE = b"x,y\n0.5,0.33\n1250.5,-0.45\n2,6.5e-3\n"
VALUES = [[0.5, 0.33], [1250.5, -0.45], [2, 0.0065]]


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("x", "y"), group=None, **layout):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_columns(str(path), wanted, Layout(**layout), allow_missing=True, group=group)

    return read


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def workbook(engine):
    pytest.importorskip(engine)
    content = io.BytesIO()
    pd.DataFrame(VALUES, columns=["x", "y"]).to_excel(content, index=False, engine=engine)
    return content.getvalue()


def parquet(frame=None):
    pytest.importorskip("pyarrow")
    return (pd.DataFrame(VALUES, columns=["x", "y"]) if frame is None else frame).to_parquet()


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(TABLE),
        lambda: gzip.compress(TABLE[:15]) + gzip.compress(TABLE[15:]),
        lambda: zipped({"runs/": "", "runs/a.csv": TABLE, "__MACOSX/runs/._a.csv": "\0"}),
        lambda: zipped({"a.csv.gz": gzip.compress(TABLE)}),
        lambda: zipped({"a.xlsx": workbook("openpyxl")}),
        lambda: workbook("odf"),
        parquet,
        lambda: b"PAR1," + TABLE.replace(b"\n", b"\n7,")[:-2],
    ],
)
def test_every_container_gives_the_table(read, make):
    values = read(make()).values
    assert values.to_numpy().tolist() == VALUES
    assert values.index.tolist() == [2, 3, 4]


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TABLE))))
    for _ in range(2):
        assert read_columns("-", ["x", "y"], Layout()).values.to_numpy().tolist() == VALUES


def test_a_path_that_looks_like_an_address_is_a_local_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_bytes(TABLE)
    with pytest.raises(OSError, match="file:"):
        read_columns((tmp_path / "a.csv").as_uri(), ["x", "y"], Layout())


def test_a_zip_of_several_files_needs_a_choice(read):
    content = zipped({"one/a.csv": TABLE, "two/a.csv": "x,y\n1,2\n", "two/b.csv": "x,y\n3,4\n"})
    assert read(content, member="one/a.csv").values.to_numpy().tolist() == VALUES
    assert read(content, member="b.csv").values.to_numpy().tolist() == [[3, 4]]
    for member, match in [(None, "3 files"), ("a.csv", "2 files"), ("c.csv", "no file 'c.csv'")]:
        with pytest.raises(ValueError, match=f"{match}.*one/a.csv.*--member"):
            read(content, member=member)


@pytest.mark.parametrize(
    ("make", "layout", "match"),
    [
        (lambda: gzip.compress(TABLE)[:-9], {}, "not a readable.*gz"),
        (lambda: zipped({}), {}, "holds no file"),
        (lambda: zipped({"a": TABLE})[:-30], {}, "not a readable.*zip"),
        (lambda: parquet()[:-30], {}, "not a readable parquet"),
        (lambda: TABLE, {"member": "a"}, "--member applies to zip"),
        (parquet, {"decimal": ","}, "do not apply to parquet"),
        (lambda: gzip.compress(zipped({"a": zipped({"b": gzip.compress(TABLE)})})), {}, "packed"),
    ],
)
def test_what_cannot_be_unpacked_is_named(read, make, layout, match):
    with pytest.raises(ValueError, match=match):
        read(make(), **layout)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda rows: zipped({"a": rows}),
        lzma.compress,
    ],
)
def test_unpacking_is_bounded(read, pack):
    limits = ReadingLimits(most_bytes=10_000)
    content = pack(b"x,y\n" + b"1,2\n" * 10_000)
    assert len(content) < limits.most_bytes
    with pytest.raises(ValueError, match=r"unpacked, .* larger than the limit"):
        read(content, limits=limits)


def test_a_package_that_is_lacking_is_named(read, monkeypatch):
    content = parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pyarrow.*torchko\[tables\]"):
        read(content)


def test_parquet_keeps_every_digit_and_label(read):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3000)) * 10.0 ** rng.integers(-25, 25, (2, 3000))
    y[1500] = np.nan
    labels = rng.choice(["a, b", "007", 'the "c"'], 3000)
    found = read(parquet(pd.DataFrame({"x": x, "y": y, "g": labels}).set_index("x")), group="g")
    np.testing.assert_array_equal(found.values, np.c_[x, y])
    assert found.groups.tolist() == labels.tolist()


def test_a_lack_of_memory_is_one_line(read, monkeypatch):
    def exhausted(*arguments, **keywords):
        raise MemoryError

    monkeypatch.setattr(np, "loadtxt", exhausted)
    with pytest.raises(ValueError, match=r"^[^\n]*not enough memory[^\n]*$"):
        read("x,y\n" + "".join(f"{k},2\n" for k in range(3000)))


@pytest.mark.parametrize("make", [lambda: TABLE, parquet])
def test_the_advice_for_too_many_cells_works(read, make):
    read = functools.partial(read, limits=ReadingLimits(most_cells=5))
    with pytest.raises(ValueError, match=r"limit of 5 cells.*--lines"):
        read(make())
    assert read(make(), lines=":3").values.to_numpy().tolist() == VALUES[:2]


@pytest.mark.parametrize("mark", ".,")
def test_a_large_table_keeps_every_digit_and_line(read, mark):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(12_000, 2)) * 10.0 ** rng.integers(-300, 300, (12_000, 2))
    lines = ["x;y", *(f"{x!r};{y!r}".replace(".", mark) for x, y in values.tolist())]
    lines.insert(6000, "# checked")
    content = "\r\n".join(lines)
    assert len(text.read_text(content.encode(), Layout())[0]) < 2100
    found = read(content).values
    np.testing.assert_array_equal(found, values)
    assert found.index.tolist() == [*range(2, 6001), *range(6002, 12_003)]
    lines[7000] = "1;2x"
    with pytest.raises(ValueError, match="line 7001, column y has '2x'"):
        read("\n".join(lines))


def test_blocks_of_cells_are_read_as_single_cells_are():
    rng = random.Random(0)
    pieces = [*"0123456789" * 2, *"+-..,,eEdD_ '\n", "000", "inf", "nan", "−", "٣"]
    read_count = 0
    for _ in range(20_000):
        cell = "".join(rng.choices(pieces, k=rng.randint(1, 5)))
        for mark in ".,":
            number = numbers.read_number(cell, mark)
            expected = [1] if number is None else [1, number, 2]
            assert numbers._read_block(["1", cell, "2"], mark).tolist() == expected, cell
            read_count += number is not None
    assert read_count > 5000


ODD_CELLS = [
    *("", "NA", "n/A", "-", "---", "-999", "oops", "1x", "1e999", "inf", "1_0", "0x1A", "1d3"),
    *("1.5", "1,5", "1.250", "1 250", "−2", "'7", " 3 ", "4\u200b", "5\t", "6\xa0", "12:30"),
    *('"8"', '"8" ', '"9', '1"', '"a\nb"', '"a""b"', "Total", "Mean (all)", "#5", "#DIV/0!", "(3)"),
]
ODD_LINES = ["", "  ", "# note", "-----", "Paused", "Total", "%1 2", "\x0c", '"a\n1,2\n3;4\nb"']


def random_table(rng):
    """The text of a table with a few oddities at any place, and the arguments that read it."""
    separator = rng.choice([",", ";", "\t", "|", " ", "   ", ", ", " ; "])
    mark = "." if "," in separator else rng.choice(".,")
    quote = rng.choice(["{}", "{}", '"{}"'])
    makers = {
        "x": lambda: f"{rng.uniform(0, 99):.4f}".replace(".", mark),
        "y": lambda: quote.format(f"{rng.gauss(0, 1):.17e}".replace(".", mark)),
        "g": lambda: quote.format(rng.choice(["a", "b", "é7"])),
        "n": lambda: str(rng.randrange(1000)),
        "at": lambda: f"12:{rng.randrange(60):02}:00",
    }
    names = ["x", "y", *rng.sample(["g", "n", "at"], rng.randrange(4))]
    rng.shuffle(names)
    rows = [[makers[name]() for name in names] for _ in range(250)]
    header = rng.choice([names, names, names, None, list(map(str, range(len(names))))])
    for _ in range(rng.randrange(4)):
        place = rng.randrange(len(rows))
        row = [makers[name]() for name in names]
        changed = list(row)
        changed[rng.randrange(len(row))] = rng.choice(ODD_CELLS)
        other_mark = [cell.translate(str.maketrans(".,", ",.")) for cell in row]
        oddities = [changed] * 6 + [row[1:], [*row, "1"], [*row, ""], other_mark, header or names]
        oddities += [["Total", *row[1:]], [""] * len(row), [rng.choice(ODD_LINES)]]
        rows[place:place] = [rng.choice(oddities)] * rng.choice([1, 1, 1, 2, 8])
    end = rng.choice(["", "", "", separator])
    lines = [separator.join(row) + end for row in ([header] if header else []) + rows]
    lines = rng.choice([[], [], ["A title", "", "# 2024"]]) + lines + rng.choice([[], ["The end"]])

    def column(name):
        return name if header is names else str(names.index(name) + 1)

    arguments = {
        "wanted": [column("x"), column("y")],
        "group": column("g") if "g" in names else None,
        "missing": rng.choice([(), ("-999", "oops")]),
        "lines": rng.choice([None, None, ":200"]),
    }
    return rng.choice(["\n", "\r\n"]).join(lines), arguments


def outcome(read, content, arguments):
    try:
        found = read(content, **arguments)
    except ValueError as error:
        return str(error)
    groups = None if found.groups is None else found.groups.tolist()
    values = found.values
    return values.to_numpy().tobytes(), list(values.index), found.labels, groups, found.diagnostics


@pytest.mark.parametrize(
    "seeds", [range(50), pytest.param(range(50, 150), marks=pytest.mark.study)]
)
def test_reading_plain_lines_in_bulk_changes_no_result_or_message(read, seeds):
    thinned = refused = 0
    for seed in seeds:
        content, arguments = random_table(random.Random(seed))
        expected = outcome(read, content, arguments)  # so few lines are all split
        in_bulk = arguments | {"limits": ReadingLimits(end_lines=30)}
        assert outcome(read, content, in_bulk) == expected, seed
        separator = text.detect_separator(content.splitlines()[:30], Layout())
        thinned += any(
            thinning.plain_stretches(
                content.replace("\r", "") + "\n", separator, Layout().comment_sign, 30
            )
        )
        refused += isinstance(expected, str)
    assert thinned > 0.8 * len(seeds)
    assert 0.1 * len(seeds) < refused < 0.7 * len(seeds)


def test_a_rare_value_far_below_a_remark_is_not_skipped(read):
    lines = ["x,y", *(f"{k},{k if k < 50 or k == 3000 else ''}" for k in range(6000))]
    lines.insert(2000, "Paused")
    with pytest.raises(ValueError, match="line 2001 interrupts"):
        read("\n".join(lines))


def test_a_header_of_numbers_is_noticed_again_among_plain_lines(read):
    rows = "".join(f"{k},{k}.5,{k}.25\n" for k in range(3000))
    found = read(f",0,1\n{rows},0,1\n{rows}", ["2", "3"])
    assert len(found.values) == 6000
    assert any("Line 3002 repeats the header" in note.message for note in found.diagnostics)


def test_most_rows_of_a_large_table_may_leave_out_a_wanted_cell(read):
    rows = (f"{k},7\n" if k == 2500 else f"{k}\n" for k in range(5000))
    found = read("n,x,y\n" + "".join(f"1,{row}" for row in rows))
    assert found.values.dropna().to_numpy().tolist() == [[2500, 7]]
    assert len(found.values) == 5000


@pytest.mark.parametrize("name", ["MZ", "BM", "ID3", "GIF89a", "OggS"])
def test_a_name_may_start_as_a_binary_file_does(read, name):
    assert (
        read(TABLE.replace(b"x", name.encode()), [name, "y"]).values.to_numpy().tolist() == VALUES
    )
