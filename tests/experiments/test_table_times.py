"""Time columns: date formats, order, duplicates and gaps."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from smcjax.experiments import TableWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::smcjax.experiments.TableWarning")


@pytest.fixture
def read(tmp_path):
    """Read a file with the given times, in which y counts the rows from 1."""

    def read(times, name="date", **options):
        rows = [f"{time};{i}" for i, time in enumerate(times, start=1)]
        (tmp_path / "y.csv").write_text("\n".join([f"{name};y", *rows]))
        return read_table(tmp_path / "y.csv", **options)

    return read


def dates(*texts):
    return np.array(texts, "datetime64[us]")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d %b %Y"]
)
def test_date_formats(read, form):
    days = dates("2024-01-30", "2024-01-31", "2024-02-01")
    assert_array_equal(read([day.strftime(form) for day in days.tolist()]).time, days)


def test_quarters_zones_and_separate_columns(read):
    assert_array_equal(read(["2020Q4", "2021Q1"]).time, dates("2020-10", "2021-01"))
    across_clock_change = read(["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00"])
    assert_array_equal(across_clock_change.time, dates("2024-10-27T00", "2024-10-27T01"))
    assert_array_equal(read(["1969;12", "1970;1"], "Year;Month").time, dates("1969-12", "1970-01"))


def test_day_and_month_are_not_guessed(read):
    times = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(ValueError, match=r"line 2: .*date_format"):
        read(times, time="date")
    with pytest.warns(TableWarning, match="date_format"):
        assert read(times).time is None
    assert_array_equal(read(times, date_format="%d/%m/%Y").time[-1], dates("2024-04"))


@pytest.mark.parametrize(
    ("years", "what", "y"),
    [([2003, 2002, 2001], "reversed", [3, 2, 1]), ([2002, 2001, 2003], "sorted", [2, 1, 3])],
)
def test_rows_are_put_oldest_first(read, years, what, y):
    with pytest.warns(TableWarning, match=what):
        table = read(years, "year")
    assert table["y"].tolist() == y
    assert table["year"].tolist() == [2001, 2002, 2003]
    assert read(years, "year", time=False)["y"].tolist() == [1, 2, 3]


def test_duplicates_name_both_lines(read):
    times = ["2024-01-01", "2024-01-02", "2024-01-02", "2024-01-03"]
    with pytest.raises(ValueError, match=r"line 4: .*duplicate of line 3"):
        read(times, time="date")
    with pytest.warns(TableWarning, match="duplicate of line 3"):
        assert read(times)["y"].tolist() == [1, 2, 3, 4]


def test_dates_newest_first_are_not_run_backwards_because_of_a_duplicate(read):
    with pytest.raises(ValueError, match=r"duplicate of line 3.*time = false"):
        read(["2024-01-03", "2024-01-02", "2024-01-02", "2024-01-01"])


def test_dates_that_mostly_repeat_are_reported(read):
    with pytest.warns(TableWarning, match="duplicate of line 2"):
        read(["2024-01-01", "2024-01-01", "2024-01-02", "2024-01-02"])


@pytest.mark.parametrize(
    ("times", "absent"),
    [
        (["2024-01-31", "2024-02-29", "2024-04-30"], "2024-03-01"),
        (["2024-01-04", "2024-01-05", "2024-01-09"], "2024-01-08"),
        (["2024-01-01 10:00", "2024-01-01 11:00", "2024-01-01 13:00"], "2024-01-01T12"),
    ],
    ids=["month ends", "weekdays", "hours"],
)
def test_gaps_are_reported_filled_or_ignored(read, times, absent):
    with pytest.warns(TableWarning, match='line 4: .*gaps = "fill"'):
        assert len(read(times)) == 3
    filled = read(times, gaps="fill")
    assert_array_equal(filled["y"], [1, 2, nan, 3])
    assert filled.time[2] == np.datetime64(absent)
    assert len(read(times, gaps="ignore")) == 3


def test_rounded_times_are_regular_and_uneven_ones_cannot_be_filled(read):
    assert len(read([1891.08, 1891.17, 1891.25, 1891.33], "time", gaps="fill")) == 4
    with pytest.raises(ValueError, match="not evenly spaced"):
        read([0, 1, 2.5], "time", gaps="fill")


def test_a_column_of_durations_or_groups_is_not_taken_for_a_clock(read):
    for values in ([3.2, 0.4, 7.9, 1.1], [1, 2, 1, 2, 1, 2]):
        table = read(values, "time")
        assert table.time is None
        assert table["time"].tolist() == values


def test_data_frame_is_indexed_by_time(read):
    frame = read(["2024-01-01;a", "2024-01-02;b"], "date;site").to_dataframe()
    assert frame.loc["2024-01-02"].to_dict() == {"site": "b", "y": 2.0}
