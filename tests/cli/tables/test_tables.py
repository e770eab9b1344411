"""Tables as people save them."""

import zipfile

import openpyxl
import pytest
import reference as ref
from reference import close

from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.options import Layout, ReadingLimits

CLEAN = "height,time\n0.5,0.33\n1250.5,-0.45\n2,6.5e-3\n"
VALUES = [[0.5, 0.33], [1250.5, -0.45], [2, 0.0065]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("height", "time"), allow_missing=False, **layout):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_columns(
            str(tmp_path / "t"), wanted, Layout(**layout), allow_missing=allow_missing
        )

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            ("Größe °C\n" + CLEAN).encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", "   ", ", ", " ; ")),
        *(EUROPEAN.replace(";", separator) for separator in (";", "\t", " ")),
        *(EUROPEAN.replace("1250", grouped) for grouped in ("1.250", "1 250", "1\u202f250")),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("1250.5", '"1,250.5"'),
        CLEAN.replace("-0.45", "−.45").replace("6.5e-3", "+6.5D-03"),
        CLEAN.replace("height,time", ' HEIGHT ,"Time\n(s)"'),
        CLEAN.replace("height,time", "height,time\n(m),(1/s)"),
        CLEAN.replace("height,time", "height,time\n(m),(1/s)\nSmp,Smp"),
        CLEAN.replace(",", "  ").replace("height  time", "Height (m)  Time [s, corrected]"),
        "# " + CLEAN,
        "Drop test, 2024\n# height,time\n\n" + CLEAN + "# done\nMeasured indoors\n",
        CLEAN.replace("\n2,", "\nheight,time\n2,"),
        'note,height,time\n"a, b",0.5,0.33\n"two\nlines",1250.5,-0.45\n5" ball,2,6.5e-3',
        'height,time\n"0,5","0,33"\n"1250,5","-0,45"\n2,"0,0065"',
    ],
)
def test_variants_give_the_clean_result(read, content):
    close(read(content).values, VALUES, 0)


@pytest.mark.parametrize(
    "top",
    ["", "height,time\n", "A title\n\nheight,time\n", "# 1,2\n", "Ambient,21.5\nheight,time\n"],
)
def test_columns_by_number(read, top):
    close(read(top + CLEAN.split("\n", 1)[1], ["1", "2"]).values, VALUES, 0)


def test_one_column_with_decimal_commas(read):
    close(read("height\n0,5\n1,25\n", ["height"]).values, [[0.5], [1.25]], 0)


@pytest.mark.parametrize(
    ("content", "match"),
    [
        (CLEAN.replace("0.33", "0.3x"), "line 2, column time has '0.3x'"),
        (CLEAN.replace("0.33", "33%"), "line 2, column time"),
        (CLEAN.replace("0.33", "1e999"), "line 2, column time.*too large"),
        (CLEAN.replace("0.5,", "#DIV/0!,", 1), "line 2, column height"),
        (CLEAN.replace("0.33", "NA"), "line 2, column time has no value"),
        (CLEAN.replace("0.33", "0,33"), "line 2 has 3 cells"),
        (CLEAN.replace(".", ","), "line 2 has 4 cells"),
        (CLEAN.replace(",", " ").replace("0.5 ", "", 1), "line 2 has 1 cells"),
        (CLEAN.replace("0.33", '"0.33'), "line 2 opens a quotation"),
        (EUROPEAN.replace("0,33", "0.33"), "marks are mixed: line 2, column time"),
        ("height;time\n1.250;3\n2.500;4\n", "line 2, column height.*--decimal"),
        ("height\ttime\n1,250\t3\n2,500\t4\n", "line 2, column height.*--decimal"),
        ("By,Ann\nAt,21\nheight,seconds\nm,s\n1,2\n", "seem to be .'height', 'seconds'"),
        ("height,time,time\n1,2,3\n", r"columns \[2, 3\]"),
        (CLEAN.replace("time", "seconds"), "no column is named 'time'.*'seconds'"),
        ("height,time\n", "no data"),
        ("", "no data"),
        (b"\x89PNG\0\0\1" + bytes(range(1, 200)), "not a text table"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        pytest.param("x" * 200_000, "limit of 100,000", id="long line"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, match):
    with pytest.raises(ValueError, match=match):
        read(content)


def test_flags_settle_what_is_ambiguous(read):
    for mark, first in ((",", 1250), (".", 1.25)):
        assert read("height;time\n1.250;3\n", decimal=mark).values.iat[0, 0] == first
    close(read(CLEAN + "Total,3\n", lines=":4").values, VALUES)
    assert (
        read("высота,t\n1,2\n".encode("cp1251"), ["высота"], encoding="cp1251").values.iat[0, 0]
        == 1
    )
    coded = "height,time\n1,2\n2,3\n3,2\n4,-999.0\n"
    assert "Line 5, column time has -999" in read(coded).diagnostics[0].message
    times = read(coded, allow_missing=True, missing=["-999"]).values.time
    assert times.isna().tolist() == [False, False, False, True]


ROWS = "id,height,time\na,1,600\nb,2,700.25\nc,3,820\nd,4,900\n"


@pytest.mark.parametrize(
    ("rest", "code", "match"),
    [
        ("id,height,time\ne,5,9\n", "repeated_header", "Line 6 repeats the header"),
        (",10,3020.25\n", "total_row", "Line 6 is the sum"),
        ("Total,7,9\n", "total_row", "Line 6 has 'Total', but was read"),
        ("\nMean,2,7\nStd dev,0.7,0.7\n", "skipped_text", "To read on, give --lines :8"),
        ("\n,2.5,755.06\n", "mean_row", "Line 7 is the mean"),
        ("e,5,32767\n", "missing_value_code", "Line 6, column time has 32767"),
        ("#e,5,9\n", "commented_data", "Line 6 holds numbers"),
        ("e,5,9.9E+37\n", "missing_value_code", "Line 6, column time has 9.9e+37"),
        ("Measured indoors\n", "skipped_text", "Line 6, after the data, was skipped"),
    ],
)
def test_what_may_not_be_data_gets_a_warning(read, rest, code, match):
    (found,) = read(ROWS + rest).diagnostics
    assert (found.code, found.severity) == (code, "warning")
    assert match in found.message


def test_plain_rows_get_no_diagnostic(read):
    assert read(ROWS).diagnostics == ()


def test_another_unit_matches_only_on_request(tmp_path):
    path = tmp_path / "t"
    path.write_text("height (cm),time\n1,2\n")
    assert read_columns(str(path), ["height (m)"], Layout(), any_unit=True).labels == [
        "height (cm)"
    ]
    with pytest.raises(ValueError, match="no column is named"):
        read_columns(str(path), ["height (m)"], Layout())


def test_settings_above_the_rows_get_a_warning(read):
    rows = "".join(f"12:0{k},{k},{k * k}\n" for k in range(6))
    assert (
        "Line 2 starts with 'Gain'"
        in read("at,height,time\nGain,100,100\n" + rows).diagnostics[0].message
    )
    assert not read(
        "level,height,time\nmin,1,2\nnominal,2,5\nmax,3,4\nmin,1,3\nmax,4,9\n"
    ).diagnostics


def test_the_case_of_a_name_picks_between_columns_with_units(read):
    close(read("T (K),t (s)\n300,2\n", ["t", "T"]).values, [[2, 300]], 0)


def test_a_sheet_that_shows_other_values_than_it_holds(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["height", "time"], *VALUES):
        book.active.append(row)
    book.active.row_dimensions[3].hidden, book.active["B2"].number_format = True, "0.0%"
    book.save(tmp_path / "book.xlsx")
    found = read((tmp_path / "book.xlsx").read_bytes(), sheet="sheet")
    close(found.values, VALUES, 0)
    assert "hides or filters out were read too: 1, from line 3" in found.diagnostics[0].message
    assert "Line 2, column time shows percentages" in found.diagnostics[1].message
    assert [diagnostic.code for diagnostic in found.diagnostics] == ["hidden_rows", "percentages"]
    with pytest.raises(ValueError, match="no sheet is named 'other'"):
        read((tmp_path / "book.xlsx").read_bytes(), sheet="other")


def test_points_that_may_group_thousands_between_tabs(read):
    assert (
        "--decimal ," in read("height\ttime\n1\t950\n2\t1.900\n3\t2.950\n").diagnostics[0].message
    )


def test_a_file_past_the_limit(read):
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN, limits=ReadingLimits(most_bytes=10))


def test_xlsx(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Only remarks here"])
    for row in (["Drops"], [], [None, "Height", "time"], *([None, a, str(b)] for a, b in VALUES)):
        (book["Data"] if "Data" in book else book.create_sheet("Data")).append(row)
    book.save(tmp_path / "book.xlsx")
    close(read((tmp_path / "book.xlsx").read_bytes()).values, VALUES, 0)
    book.active.append([1, 2])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        read((tmp_path / "book.xlsx").read_bytes())
    found = read((tmp_path / "book.xlsx").read_bytes(), sheet="Data")
    assert found.values.index.tolist() == [4, 5, 6]

    # Only the sheet that is named is parsed.
    with (
        zipfile.ZipFile(tmp_path / "book.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "damaged.xlsx", "w") as damaged,
    ):
        for name in whole.namelist():
            content = whole.read(name)
            is_first = name.endswith("sheet1.xml")
            damaged.writestr(name, content.replace(b"<v>1<", b"<v>?<") if is_first else content)
    close(read((tmp_path / "damaged.xlsx").read_bytes(), sheet="Data").values, VALUES, 0)
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read((tmp_path / "damaged.xlsx").read_bytes(), sheet="Sheet")


@pytest.mark.parametrize(
    ("name", "wanted", "clean", "columns"),
    [
        ("ball.csv", ["1", "2"], "ball/field.csv", ["height", "time"]),
        ("hudson-bay-lynx-hare.csv", ["year", "hare"], "lynx_hare/field.csv", ["year", "hare"]),
        ("sw_sim.txt", ["t", "NuggetDiam"], "spotweld/simulator.csv", ["tuning", "diameter"]),
        ("co2_mm_mlo.txt", ["3", "4"], "mauna_loa/monthly.csv", ["decimal_year", "co2_ppm"]),
        ("data_BayBerPau2007.txt", ["t", "rep1"], "bayarri2007/field.csv", ["x", "y"]),
    ],
)
def test_files_as_their_owners_saved_them(name, wanted, clean, columns):
    found = read_columns(
        str(ref.outside("raw") / name), wanted, Layout(missing=["-99.99"]), allow_missing=True
    )
    expected = ref.pd.read_csv(ref.outside(clean))
    expected = expected[expected.replicate == 1] if "replicate" in expected else expected
    close(found.values.dropna(), expected[columns], 1e-15)
