"""Times that are old, far apart, or without a date."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import garden

from slimjax import DataError, DataWarning
from slimjax._data.preparation import prepare_table

pytestmark = pytest.mark.filterwarnings("error")
DATA = garden(8)
EVEN = np.arange(8)
YEARS = [f"{year}-01-01" for year in range(1200, 2000, 100)]
NIGHT = ["22:30", "23:00", "23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]


@pytest.mark.parametrize(
    "times",
    [
        YEARS,
        np.array(YEARS, "M8[s]"),
        [datetime.date.fromisoformat(text) for text in YEARS],
        pd.PeriodIndex([pd.Period(text, "D") for text in YEARS]),
    ],
)
def test_dates_and_length_scales_of_centuries(times):
    table = prepare_table(DATA, time=times)
    np.testing.assert_allclose(table.time, EVEN, atol=1e-3)
    assert table.clock.times(table.time).dt.round("D").dt.year.tolist() == [*range(1200, 2000, 100)]
    short, long = table.clock.durations(np.array([1e-3, 5.0]))
    assert (short.days, long.round("s").days // 365) == (36, 500)


@pytest.mark.parametrize(
    "times",
    [
        [f"{hours}:00:00" for hours in 6 * EVEN],
        [str(pd.Timedelta(hours=hours)) for hours in 6 * EVEN],
        [f"{minutes} min" for minutes in 360 * EVEN],
        [f"PT{hours}H" for hours in 6 * EVEN],
        pd.Series([datetime.timedelta(hours=6 * step) for step in range(8)], dtype=object),
        pd.Series(pd.to_timedelta(6 * EVEN, unit="h"), dtype=pd.ArrowDtype(pa.duration("s"))),
    ],
)
def test_every_form_of_duration(times):
    table = prepare_table(DATA, time=times)
    np.testing.assert_allclose(table.time, EVEN)
    assert table.clock.durations(np.ones(1))[0] == pd.Timedelta(hours=6)
    assert table.clock.steps(["12:00:00"]) == 2


@pytest.mark.parametrize(
    "form",
    [
        str,
        datetime.time.fromisoformat,
        lambda text: datetime.time.fromisoformat(text).strftime("%I:%M %p"),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_times_of_day_go_on_past_midnight(form, way):
    times = list(map(form, NIGHT))[::way]
    with pytest.warns(DataWarning, match="pass midnight"):
        table = prepare_table(DATA, time=times)
    np.testing.assert_allclose(table.time, EVEN[::way])
    np.testing.assert_allclose(table.clock.steps(times), table.time)
    np.testing.assert_allclose(table.clock.steps(["03:00", "23:00", "00:30"]), [9, 1, 4])


def test_times_of_one_day():
    times = [f"{hour}:15" for hour in range(8, 16)]
    np.testing.assert_allclose(prepare_table(DATA, time=times).time, EVEN)
    with pytest.warns(DataWarning, match="taken to be of one day"):
        prepare_table(DATA, time=times[4:] + times[:4])
    with pytest.raises(DataError, match="'noon'"):
        prepare_table(DATA, time=[*times[:7], "noon"])
