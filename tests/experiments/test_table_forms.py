"""Every way of saving one small table gives its numbers, or a message that says what to set."""

import datetime
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from smcjax.experiments import TableWarning, read_table
from smcjax.experiments.tables import text as text_module

pytestmark = pytest.mark.filterwarnings("error::smcjax.experiments.TableWarning")

FLOW = [11.25, -3.5, nan, 1200.0]
CLEAN = "year,flow\n1871,11.25\n1872,-3.5\n1873,\n1874,1200\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SILENT_FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200,0"),
    "thousands commas": CLEAN.replace("1200", '"1,200.0"'),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200"),
    "quoted decimal commas": 'year,flow\n1871,"11,25"\n1872,"-3,5"\n1873,\n1874,1200\n',
    "declared separator": "sep=;\n" + GERMAN,
    "aligned": "year   flow\n1871  11.25\n1872   -3.5\n1873     NA\n1874   1200\n",
    "aligned with a blank": "year   flow\n1871  11.25\n1872   -3.5\n1873\n1874   1200\n",
    "aligned decimal commas": "year flow\n1871 11,25\n1872 -3,5\n1873 NA\n1874 1200\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": ("# Débit à Assouan\n" + GERMAN).encode("cp1252"),
    "comments": "# The Nile\n" + CLEAN.replace("1872", "# a new gauge\n1872") + "// end\n",
    "blank lines": "\n" + CLEAN.replace("1872", "\n1872") + "\n\n",
    "empty row": CLEAN.replace("1872", ",\n1872"),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "upper case": CLEAN.replace("year,flow", " YEAR , Flow "),
    "write.csv": '"","year","flow"\n"1",1871,11.25\n"2",1872,-3.5\n"3",1873,NA\n"4",1874,1200\n',
    "write.table": '"year" "flow"\n"1" 1871 11.25\n"2" 1872 -3.5\n"3" 1873 NA\n"4" 1874 1200\n',
    "write.csv2": '"";"flow"\n"1";11,25\n"2";-3,5\n"3";NA\n"4";1200\n',
    "savetxt": "# year flow\n1871 1.125e+01\n1872 -3.5e+00\n1873 nan\n1874 1.2e+03\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "notes column": 'flow,note\n11.25,"wet,\nvery"\n-3.5,\n,lost\n1200,#1\n',
    "one column": "flow\n11.25\n-3.5\nNA\n1200\n",
    "one column with decimal commas": "flow\n11,25\n-3,5\nNA\n1200\n",
    **{
        f"missing as {spelling}": CLEAN.replace("1873,", f"1873,{spelling}")
        for spelling in ("NA", "NaN", "n/a", "#N/A", "NULL", "None", ".", "-", "?")
    },
}

REPORTED_FORMS = {
    "title": ("The Nile, at Aswan\n\n" + CLEAN, "line 1: skipped"),
    "title with a number": ("Table 3\n" + CLEAN, "line 1: skipped"),
    "units": (CLEAN.replace("flow\n", "flow\n(AD),(m3/s)\n"), "line 2: skipped"),
    "footer": (CLEAN + "Source: Cobb (1978)\n", "line 6: skipped"),
    "total": (CLEAN + "Total,1207.75\n", "line 6: skipped"),
    "one column with a blank": ("flow\n11.25\n-3.5\n\n1200\n", "line 4: read 1 empty row"),
    "one column from pandas": ('flow\n11.25\n-3.5\n""\n1200\n', "line 4: read 1 empty row"),
    "empty row without a time": ("flow,x\n11.25,1\n-3.5,2\n,\n1200,3\n", "line 4: read 1 empty"),
    "row commented out": (CLEAN + "#1875,3\n", "line 6: skipped a comment"),
}

AMBIGUOUS_FORMS = {
    "thousands or decimals": ('flow,x\n"1,120",1\n963,2\n', 2, {"decimal": "."}, [1120, 963]),
    "one column or two": ("flow\n1,5\n2,5\n", 2, {"decimal": ","}, [1.5, 2.5]),
    "own code": ("flow,x\n1,1\nlost,2\n3,3\n", 3, {"missing": "lost"}, [1, nan, 3]),
    "double spaced": ("flow\n1\n\n2\n\n3\n\n4\n", 3, {"blank_rows": "skip"}, [1, 2, 3, 4]),
    "numeric footer": ("x,flow\n1,2\n3,4\n5,6\n3\n", 5, {"skip_footer": 1}, [2, 4, 6]),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "river.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(file, **options)

    return read


@pytest.mark.parametrize("form", SILENT_FORMS)
def test_form_reads_like_the_clean_file(read, form):
    assert_array_equal(read(SILENT_FORMS[form])["flow"], FLOW)


@pytest.mark.parametrize("form", REPORTED_FORMS)
def test_what_is_skipped_or_assumed_is_reported(read, form):
    content, message = REPORTED_FORMS[form]
    with pytest.warns(TableWarning, match=f"river.csv, {message}"):
        assert_array_equal(read(content)["flow"], FLOW)


@pytest.mark.parametrize("form", AMBIGUOUS_FORMS)
def test_ambiguity_names_the_line_and_the_option_that_settles_it(read, form):
    content, line, options, expected = AMBIGUOUS_FORMS[form]
    with pytest.raises(ValueError, match=f"river.csv, line {line}: .*{next(iter(options))}"):
        read(content)["flow"]
    assert_array_equal(read(content, **options)["flow"], expected)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("x,flow\n1,about 5\n2,6\n3,7\n", 2),
        ("x,flow\n1,5\n2,6\n3,7 mm\n", 4),
        ("x,flow\n1,5\n2,6\n3,broken\n", 4),
        ("x,flow\n1,5\n2,#DIV/0!\n3,7\n", 3),
        ("x,flow\n1,5\n2,inf\n3,7\n", 3),
        ("x,flow\n1,5\n2\n3,7\n", 3),
        ("x,flow\n1,5\n2,6,5\n3,7\n", 3),
        ('x,flow\n1,5\n2,"6\n3,7\n4,8\n', 3),
        ("x;flow\n1;5,5\n2;6.25\n", 3),
        ("x,flow\n1,5\nx,flow\n2,6\n", 3),
        ("flow\n<0.5\n6\n7\n", 2),
        ("flow\n5\n6\nlost\n", 4),
    ],
)
def test_a_faulty_row_is_never_dropped_in_silence(read, content, line):
    with pytest.raises((ValueError, TableWarning), match=f"river.csv, line {line}: "):
        read(content)["flow"]


def test_without_a_header_the_first_row_is_kept(read):
    table = read(CLEAN.partition("\n")[2])
    assert_array_equal(table[2], FLOW)
    assert_array_equal(read("NA\n2\n3\n")[1], [nan, 2, 3])
    with pytest.raises(ValueError, match=r"by number.*no header"):
        table["flow"]


def test_names_match_in_any_case_and_spacing_but_never_ambiguously(read):
    table = read("Log Return (%),x,X\n0.5,1,2\n")
    assert table[["log_return", "x", "X"]].tolist() == [[0.5, 1, 2]]
    with pytest.raises(ValueError, match="columns 1 and 2"):
        read("a,a\n1,2\n")["a"]
    with pytest.raises(ValueError, match="Did you mean 'flow'"):
        read(CLEAN)["flows"]


def test_a_missing_code_is_used_when_named_and_suggested_when_not(read):
    content = "flow\n5\n-99.0\n7\n"
    for code in (-99, "-99", [-99, "x"]):
        assert_array_equal(read(content, missing=code)["flow"], [5, nan, 7])
    with pytest.warns(TableWarning, match=re.escape("missing = [-99]")):
        assert_array_equal(read(content)["flow"], [5, -99, 7])


def test_another_code_page_keeps_its_numbers_and_needs_the_option_for_names(read):
    content = "год;сток\n1;2,5\n2;3,5\n".encode("cp1251")
    assert read(content)[2].tolist() == read(content, encoding="cp1251")["Сток"].tolist()
    with pytest.raises(ValueError, match="set encoding"):
        read(content)["сток"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"year,flow\n", "no rows of numbers"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as CSV or xlsx"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (bytes(range(1, 256)), "not a text file"),
    ],
)
def test_what_is_no_table_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=f"river.csv.*{cause}"):
        read(content)


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(text_module.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        read_table(tmp_path / "large.csv")
    monkeypatch.setattr(text_module, "MAX_CELLS", 8)
    with pytest.raises(ValueError, match="limit of 8 cells"):
        read(CLEAN)


def save_workbook(file, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


def test_workbook(tmp_path):
    days = [datetime.date(2024, 1, day) for day in range(1, 5)]
    rows = [["Day", "Flow"], *zip(days, [11.25, "-3,5", None, 1200], strict=True)]
    table = read_table(save_workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    assert_array_equal(table["flow"], FLOW)
    assert table.time.astype("datetime64[D]").tolist() == days

    two = save_workbook(tmp_path / "b.xlsx", old=rows, new=[["flow"], [1.125], [2], [3]])
    with pytest.raises(ValueError, match="Set sheet"):
        read_table(two)
    assert read_table(two, sheet="New")["flow"].tolist() == [1.125, 2, 3]

    unsaved = save_workbook(tmp_path / "c.xlsx", data=[["flow"], [1], ["=A2+1"], [3]])
    with pytest.raises(ValueError, match=r"line 3: .*FORMULA"):
        read_table(unsaved)["flow"]


@given(
    rows=st.lists(
        st.tuples(*[st.just(nan) | st.floats(-1e6, 1e6).map(lambda x: round(x, 4))] * 2),
        min_size=1,
        max_size=8,
    ),
    style=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    na_rep=st.sampled_from(["", "NA"]),
    index=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, rows, style, na_rep, index, encoding):
    frame = pd.DataFrame([*rows, (0.5, -2.25)], columns=["débit", "x"])
    file = tmp_path_factory.mktemp("pandas") / "frame.csv"
    frame.to_csv(
        file, sep=style[0], decimal=style[1], na_rep=na_rep, index=index, encoding=encoding
    )
    with warnings.catch_warnings(action="ignore", category=TableWarning):
        assert_array_equal(read_table(file)[["débit", "x"]], frame.to_numpy())


class TestAsPublished:
    """Against the clean copies, as pandas reads them."""

    def test_exchange_rates(self, shared_data):
        with pytest.warns(TableWarning) as remarks:
            table = read_table(shared_data / "as-published/GBP_vs_USD_9798.txt", gaps="ignore")
        assert [re.search(r"line (\d+)", str(r.message))[1] for r in remarks] == ["1", "754"]
        clean = pd.read_csv(shared_data / "gbp_usd_1997_1999.csv", parse_dates=["date"])
        assert_array_equal(table["gbp/usd"], [0.59296, *clean.gbp_per_usd])
        assert_array_equal(table.time[1:], clean.date)

    def test_cholera(self, shared_data):
        table = read_table(shared_data / "as-published/cholera.csv")
        assert_array_equal(table["dacca"], pd.read_csv(shared_data / "dhaka_cholera.csv").deaths)
        assert table.time[-1] == np.datetime64("1940-12")

    def test_drivers(self, shared_data):
        y = read_table(shared_data / "as-published/Drivers.txt")["y"]
        assert_array_equal(np.isnan(y), np.arange(204) >= 192)
        assert y[[0, 191]].tolist() == [1687, 1763]

    def test_vans(self, shared_data):
        table = read_table(shared_data / "as-published/Van.dat")
        clean = pd.read_csv(shared_data / "van_killed.csv")
        assert_array_equal(table[[1, 2]], clean[["van_killed", "law"]])

    def test_great_tits(self, shared_data):
        file = shared_data / "as-published/parus.csv"
        table, clean = read_table(file), pd.read_csv(file, sep=";", comment="#")
        assert_array_equal(table[[1, 2]], clean)
        assert_array_equal(table.time, np.arange(1960, 1987))
