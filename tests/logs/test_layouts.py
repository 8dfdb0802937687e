"""One log, written in each of the layouts that loggers use, gives the same steps."""

from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from simulate.logs.reading import headed, read_tables, references
from simulate.logs.records import chosen_sampling, records_of, stated_time
from simulate.logs.series import Series
from tightening import InputError

pytestmark = pytest.mark.filterwarnings("error")

SECONDS = 4 * np.arange(80)
SWITCHES = [0, 3, 5, 8, 10, 60]  # the rows at which the heater changes, with a long hold between the last two
HEATER = (np.searchsorted(SWITCHES, np.arange(80), side="right") + 1) % 2
TEMP = 20 + np.sin(np.arange(80) / 7).round(4)


def stamps(seconds, zone=UTC):
    return [(datetime(2026, 3, 2, 12, tzinfo=zone) + timedelta(seconds=float(one))).isoformat() for one in seconds]


def records(logs, names=("heater", "temp"), dt=None):
    tables = read_tables(references(logs), names)
    return records_of(tables, 1, chosen_sampling(tables, stated_time(dt)), "")


def assert_is_the_log(logs, names=("heater", "temp"), temp=TEMP):
    (record,) = records(logs, names, dt=4)
    assert record.drivers[:, 0] == pytest.approx(HEATER)
    assert record.outputs[:, 0] == pytest.approx(temp, nan_ok=True)
    return record.reading


def long_rows(temp=TEMP):
    rows = [("heater", "on" if HEATER[k] else "off", SECONDS[k]) for k in SWITCHES]
    rows += [
        ("temp", "unavailable" if np.isnan(value) else value, time) for value, time in zip(temp, SECONDS, strict=True)
    ]
    return rows + [("weather", "sunny", time) for time in SECONDS[::3]]


def write_long(write_log, rows, **more):
    names, values, times = zip(*rows, strict=True)
    return write_log({"entity_id": names, "state": values, "last_changed": stamps(times)} | more)


@pytest.mark.parametrize("key", [lambda row: row[0], lambda row: row[2], lambda row: -row[2]])
def test_a_row_per_signal_and_time_in_any_order(write_log, key):
    temp = np.where(np.arange(80) == 20, np.nan, TEMP)
    reading = assert_is_the_log(write_long(write_log, sorted(long_rows(temp), key=key)), temp=temp)
    assert "heater holds until its next row" in reading


def test_the_values_are_found_by_their_heading_or_not_at_all(write_log):
    log = write_long(write_log, long_rows(), quality=[192] * len(long_rows()))
    assert_is_the_log(log)
    with pytest.raises(InputError, match='"sunny" is not a number'):
        records(log, ("weather", "temp"))
    log.write_text(log.read_text().replace("state", "reading"))
    with pytest.raises(InputError, match=r"\(reading\) or column 4 \(quality\) may hold the values"):
        records(log)
    with pytest.raises(InputError, match=r"has no column tmp.*heater, temp, weather"):
        records(write_long(write_log, long_rows()), ("heater", "tmp"))


def test_an_input_is_unknown_while_it_is_unavailable(write_log):
    rows = [*long_rows(), ("heater", "unavailable", 80), ("heater", "off", 120)]
    assert np.flatnonzero(np.isnan(records(write_long(write_log, rows))[0].drivers)).tolist() == list(range(20, 30))


def test_an_output_that_is_logged_only_when_it_changes_holds_its_value(write_log):
    temp = np.append(np.round(10 * (1 - 0.93 ** np.arange(79))), 9) / 2
    rows = [row for row in long_rows(temp) if row[0] != "temp" or row[2] == 0 or row[1] != temp[row[2] // 4 - 1]]
    assert_is_the_log(write_long(write_log, rows), temp=temp)


def test_a_label_that_is_also_a_heading_does_not_make_a_row_per_signal(write_log):
    assert_is_the_log(write_log({"time": SECONDS, "mode": ["heater"] * 80, "heater": HEATER, "temp": TEMP}))


@pytest.mark.parametrize("words", [("off", "on"), ("FALSE", "True")])
def test_words_for_zero_and_one(write_log, words):
    assert_is_the_log(write_log({"time": SECONDS, "on": [words[one] for one in HEATER], "temp": TEMP}), ("on", "temp"))


def tag_files(write_log, day=0, heading=None, zone=UTC):
    start = 86400 * day
    heater = {"time": stamps(start + SECONDS[SWITCHES], zone), heading or "heater": HEATER[SWITCHES]}
    temp = {"time": stamps(start + SECONDS + 0.2), heading or "temp": TEMP + day}
    return [write_log(heater, f"heater{day or ''}.csv"), write_log(temp, f"temp{day or ''}.csv")]


@pytest.mark.parametrize("heading", [None, "value"])
def test_a_file_per_signal_is_named_by_its_heading_or_itself(write_log, heading):
    assert_is_the_log(tag_files(write_log, heading=heading))


def test_a_files_name_does_not_overrule_a_heading(write_log):
    with pytest.raises(InputError, match=r"heater.csv has no column heater"):
        records(tag_files(write_log, heading="humidity"))


def test_files_are_joined_into_runs_by_their_times(write_log):
    (heater, temp), (later_heater, later_temp) = tag_files(write_log), tag_files(write_log, day=1)
    found = records([later_heater, temp, heater, later_temp])
    assert [record.name for record in found] == ["heater.csv + temp.csv", "heater1.csv + temp1.csv"]
    assert found[1].outputs[:, 0] == pytest.approx(TEMP + 1)
    with pytest.raises(InputError, match="shares no time"):
        records([heater, later_heater, temp])
    with pytest.raises(InputError, match="not recorded at the same time"):
        records([later_heater, temp])


def test_times_in_different_units_are_joined(write_log):
    heater = write_log({"time (ms)": 1000 * SECONDS[SWITCHES], "heater": HEATER[SWITCHES]}, "a.csv")
    assert_is_the_log([heater, write_log({"time (s)": SECONDS, "temp": TEMP}, "b.csv")])


def test_files_that_may_not_share_a_clock_or_their_signals_are_refused(write_log):
    heater, temp = tag_files(write_log, zone=None)
    with pytest.raises(InputError, match="dates without a time zone"):
        records([heater, temp])
    assert_is_the_log([{"file": str(heater), "time_zone": "UTC"}, temp])
    with pytest.raises(InputError, match="has no times"):
        records([write_log({"heater": HEATER}), temp])
    with pytest.raises(InputError, match=r"temp.csv has no column heater, which .*log.csv has"):
        records([write_log({"time": stamps(SECONDS), "heater": HEATER, "temp": TEMP}), temp])


@pytest.mark.parametrize("kind", ["mat", "struct", "hdf5", "npz"])
def test_a_variable_per_signal(tmp_path, kind):
    variables = {"t": SECONDS, "heater": HEATER.astype(bool), "temp": TEMP, "gain": np.eye(2), "runtime": 316}
    path = tmp_path / ("log.npz" if kind == "npz" else "log.mat")
    if kind == "npz":
        np.savez(path, **variables)
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            for name, values in variables.items():
                file[name] = np.atleast_2d(values).astype(float)
    else:
        savemat(path, {"run": variables} if kind == "struct" else variables)
    assert "Read 80 rows" in assert_is_the_log(path)
    assert len(records(path, dt=8)[0].outputs) == 40
    with pytest.raises(InputError, match=r"gain has shape \(2, 2\)"):
        records(path, ("gain", "temp"))
    with pytest.raises(InputError, match=r"no column level.*heater"):
        records(path, ("heater", "level"))


def test_a_time_column_without_a_heading(tmp_path):
    def read(times, dt=8, **options):
        np.savetxt(tmp_path / "log.txt", np.column_stack([times, HEATER, TEMP]), fmt="%.8g")
        return records({"file": str(tmp_path / "log.txt"), **options}, ("column 2", "column 3"), dt)[0]

    assert read(SECONDS).outputs[:, 0] == pytest.approx(TEMP[::2])
    assert "read as the time" in read(SECONDS).reading
    assert len(read(SECONDS, time=False).outputs) == len(read(np.arange(80), dt=None).outputs) == 80
    for unclear in (np.arange(80), np.arange(80) ** 2):  # a count of the rows, and a meter
        with pytest.warns(UserWarning, match="column 1 may be the time"):
            assert len(read(unclear).outputs) == 80


def test_columns_that_were_picked_by_number_take_the_headings_that_all_logs_agree_on(write_log):
    names = ["column 1", "column 2"]
    logs = [write_log({"u": HEATER, f"T{i} (°C)": TEMP}, f"{i}.csv") for i in (1, 2)]
    assert headed(names, read_tables(references(logs[0]), names)) == ["u", "T1 (°C)"]
    assert headed(names, read_tables(references(logs), names)) == ["u", "column 2"]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_sensors_step_is_found_through_rounding_and_only_if_it_has_one(unit):
    def resolution(values):
        return Series("", np.arange(len(values)), unit * values).resolution / unit

    smooth = 20 + 30 * np.random.default_rng(0).random(900)
    assert resolution((smooth - smooth % 0.3223).round(2)) == pytest.approx(0.3223, rel=0.01)
    assert resolution(smooth) == resolution(np.repeat(smooth, 3)) == 0
