"""`load_log`: every way to save one made-up run gives that run, and doubt is a question."""

import datetime
import json

import numpy as np
import openpyxl
import pytest
import scipy.io

import lqgjax as lj

from .problems import SHARED, needs_shared

COUNT, DT = 60, 0.05
_rng = np.random.default_rng(0)
U = _rng.choice([250.0, 1750.0], COUNT)
Y = _rng.normal(size=COUNT).round(2) * 3 // 0.25 / 4
TIMES = DT * np.arange(COUNT)
MIDNIGHT = datetime.datetime(2024, 3, 2)
DATES = [MIDNIGHT + datetime.timedelta(seconds=t - 1) for t in TIMES]


def lines(row, header="time (s),heater,temp", times=TIMES):
    return [header, *(row.format(t=t, u=u, y=y) for t, u, y in zip(times, U, Y, strict=True))]


PLAIN = "{t:.2f},{u:g},{y}"


@pytest.fixture
def read(tmp_path):
    def read(rows, inputs="heater", outputs="temp", *, encoding="utf-8", end="\n", **options):
        (tmp_path / "run.csv").write_bytes((end.join(rows) + end).encode(encoding))
        return lj.io.load_log(tmp_path / "run.csv", inputs, outputs, warn=False, **options)

    return read


def assert_is_the_run(log):
    assert log.dt == DT
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.c_[U, Y])


def with_commas(rows):
    return [row.replace(",", ";").replace(".", ",") for row in rows]


TEXTS = {
    "plain": lines(PLAIN),
    "tabs and ms": lines("{t:.0f}\t{u}\t{y}", "t_ms\theater\ttemp", 1000 * TIMES),
    "blanks, as NumPy writes": lines("{t:8.2f} {u:.6e}  {y}", "# t[s] heater temp"),
    "quotes": lines('"{t:.2f}","{u:,.1f}","{y}"', '"time (s)","heater","temp"'),
    "decimal commas": with_commas(lines(PLAIN)),
    "titles and units": ["Rig 2", "Rate,20", "", *lines(PLAIN, "x,heater,temp\nsecond,V,°C")],
    "totals": [*lines(PLAIN), "", "Total,3,4"],
    "a column of text": lines(PLAIN + ",on time", "time (s),heater,temp,note"),
    "a second header": [*lines(PLAIN)[:9], lines(PLAIN)[0], *lines(PLAIN)[9:]],
    "a last line that is cut": [*lines(PLAIN), "3.00,25"],
    "newest first": [lines(PLAIN)[0], *lines(PLAIN)[:0:-1]],
    "Unix time in ns": lines(
        "{t},{u},{y}", "time,heater,temp", 17 * 10**17 + 5 * 10**7 * np.arange(60)
    ),
    "dates": lines("{t:%Y-%m-%dT%H:%M:%S.%f}+02:00,{u},{y}", ",heater,temp", DATES),
    "day first": lines("{t:%d/%m/%Y %H:%M:%S.%f},{u},{y}", "when,heater,temp", DATES),
    "month first": lines("{t:%m/%d/%y %I:%M:%S.%f %p},{u},{y}", "when,heater,temp", DATES),
    "past midnight": lines("{t:%H:%M:%S.%f},{u},{y}", "when,heater,temp", DATES),
}


@pytest.mark.parametrize("rows", TEXTS.values(), ids=list(TEXTS))
def test_the_ways_to_write_a_table(read, rows):
    assert_is_the_run(read(rows))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    rows = lines("{t:.0f},{u},{y}", "t (µs),heater,Kühler [°C]", 1e6 * TIMES)
    assert_is_the_run(read(rows, outputs="kühler", encoding=encoding, end=end))


def test_columns_by_index_with_no_header_and_no_clock(read):
    log = read(lines("{y},{u}")[1:], [1], 0, dt=DT)
    assert_is_the_run(log)
    assert str(log) == "60 samples every 0.05 s (as given). Inputs: column 1. Outputs: column 0."


def test_jitter_and_lost_rows_move_no_reading(read):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        times = TIMES + rng.uniform(-1, 1, COUNT) * DT * rng.uniform(0, 0.15)
        lost = rng.choice(np.arange(1, COUNT - 1), seed % 6, replace=False)
        rows = lines("{t:.4f},{u},{y}", times=times)
        log = read([row for i, row in enumerate(rows, -1) if i not in lost])
        u, y = U.copy(), Y.copy()
        for i in sorted(lost):
            u[i], y[i] = u[i - 1], np.nan
        np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.c_[u, y])
        assert log.dt == pytest.approx(DT, rel=0.01)
        assert (f"{len(lost)} rows are lost" in str(log)) == bool(len(lost))


def test_a_clock_that_ticks_more_slowly_than_the_rows_come(read):
    log = read(lines("{t},{u},{y}", times=np.arange(COUNT) // 10))
    assert log.dt == pytest.approx(0.1, rel=0.05) and (log.y[:, 0] == Y).all()


def test_a_variable_step_is_resampled_and_says_so(read):
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, COUNT - 1)))
    log = read(lines("{t},{u},{t}", times=times))
    grid = log.dt * np.arange(len(log.y))
    np.testing.assert_allclose(log.y[:, 0], grid, atol=1e-12)
    assert (log.u[:, 0] == U[np.searchsorted(times, grid, "right") - 1]).all()
    assert "resampled" in log.remarks[0]


def test_a_bad_cell_is_a_missing_reading_and_a_warning(read, tmp_path):
    rows = lines(PLAIN)
    rows[1], rows[8] = f"0,{U[0]},#DIV/0!", f"0.35,{U[7]},1,0.4"
    assert np.flatnonzero(np.isnan(read(rows).y)).tolist() == [0, 7]
    with pytest.warns(UserWarning, match=r"run\.csv: .*line 9 as lost.*'#DIV/0!' on line 2"):
        lj.io.load_log(tmp_path / "run.csv", 1, 2)


DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(i) for i in range(COUNT)]
# These could be five days of January, or the first days of five months.
FIVE_DATES = lines("{t:%d/%m/%Y},{u},{y}", times=DAYS)[:6]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (lines(PLAIN), {"inputs": None}, r"(?s)Say which columns.*1 +heater +\d+"),
        (lines(PLAIN), {"inputs": "power"}, "'power', and no column has that name"),
        (lines(PLAIN), {"inputs": 3}, "indices count from 0"),
        (lines(PLAIN), {"inputs": 2}, "temp is chosen twice"),
        (lines(PLAIN), {"time": 0, "dt": 0.1}, "dt is 0.1 s, but .* steps by 0.05"),
        (lines(PLAIN), {"dt": -1}, "dt must be a positive"),
        (lines(PLAIN), {"time_unit": "ticks"}, "time_unit must be one of"),
        (lines(PLAIN, "a,heater,temp"), {}, "Found no clock"),
        (lines(PLAIN, "t,temp,temp"), {"inputs": 1}, "Several columns are named"),
        (lines(PLAIN, "t,heater,temp", 1000 * TIMES), {}, "steps of 50, and has no unit"),
        (lines(PLAIN + ",{t}", "t,heater,temp,time"), {}, "Several columns could be the clock"),
        (lines(PLAIN, times=TIMES % 1), {"time": 0}, "goes back on line 22"),
        (lines(PLAIN, times=TIMES + 1e4 * (TIMES > 1)), {}, "jumps by 1e\\+04 s on line 23"),
        (lines("{t:.0f}\t{u:,.0f}\t1", "ms\theater\ttemp", 1000 * TIMES), {}, "comma in 1,750"),
        (FIVE_DATES, {}, "the day or the month first"),
        (lines("{t},{u},high?"), {}, "60 cells in all that are no number"),
        (["time,heater,temp"], {}, "no rows of numbers"),
        ([""], {}, "empty"),
        (["RIFF\0\0\1" * 99], {}, "not text"),
    ],
)
def test_doubt_and_bad_input_name_their_cause(read, rows, options, message):
    with pytest.raises(lj.InputError, match=message):
        read(rows, **options)


def test_each_question_has_an_answer(read):
    assert_is_the_run(read(lines(PLAIN, "t,heater,temp", 1000 * TIMES), time_unit="ms"))
    grouped = lines("{t:.0f}\t{u:,.0f}\t1", "ms\theater\ttemp", 1000 * TIMES)
    assert [read(grouped, decimal=mark).u.max() for mark in ("point", "comma")] == [1750, 250]
    assert read(FIVE_DATES, date_order="day").dt == 86_400


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "run.xlsx"
    book.active.append(["Rig", 2])
    sheet = book.create_sheet("first")
    for row in ["Step test"], [], ["when", "heater", "temp"], *zip(DATES, U, Y, strict=True):
        sheet.append(row)
    book.save(path)
    assert_is_the_run(lj.io.load_log(path, "heater", "temp"))
    book.copy_worksheet(sheet).title = "second"
    book.save(path)
    with pytest.raises(lj.InputError, match=r'sheets first, second, .* variable="first"'):
        lj.io.load_log(path, "heater", "temp")
    assert_is_the_run(lj.io.load_log(path, "heater", "temp", variable="second"))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(lj.InputError, match="damaged"):
        lj.io.load_log(path, "heater", "temp")


def simulink_structure():
    signals = np.array(
        [(U[:, None], "heater"), (Y[:, None], "<temp>")], [("values", "O"), ("label", "O")]
    )
    return {"scope": {"time": TIMES[:, None], "signals": signals}}


@pytest.mark.parametrize(
    ("variables", "columns", "options"),
    [
        ({"data": np.c_[TIMES, U, Y]}, (1, 2, 0), {"time_unit": "s"}),
        ({"other": np.eye(9), "ans": np.stack([U, Y])}, (0, 1), {"variable": "ans", "dt": DT}),
        ({"tout": TIMES, "u": U, "y": Y, "note": "a step test"}, ("u", "y"), {}),
        ({"run": {"u": U, "y": Y, "Ts": DT}}, ("u", "y"), {}),
        (simulink_structure(), ("heater", "temp"), {}),
    ],
    ids=["matrix", "rows", "vectors", "struct", "Simulink"],
)
def test_matlabs_arrays(tmp_path, variables, columns, options):
    scipy.io.savemat(tmp_path / "run.mat", variables)
    assert_is_the_run(lj.io.load_log(tmp_path / "run.mat", *columns, **options))


def test_signals_of_two_lengths_are_refused(tmp_path):
    np.savez(tmp_path / "run.npz", u=U, y=Y[1:])
    with pytest.raises(lj.InputError, match="u has 60 samples, and y has 59"):
        lj.io.load_log(tmp_path / "run.npz", "u", "y", dt=DT)


@needs_shared
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "missing"),
    [
        ("titles_and_commas.csv", "Heizung", "Temperatur", 0),
        ("serial_gaps.txt", "heater", "temp", 6),
        ("oscilloscope.csv", "1", "2", 0),
        ("scope_struct.mat", "heater", "temp", 0),
    ],
)
def test_the_shared_logs_of_one_run(name, inputs, outputs, missing):
    """The run is ``y - 20 = 0.3 / (z - 0.9) (u - 4)``, with sensor noise of 0.02."""
    log = lj.io.load_log(SHARED / "logs" / name, inputs, outputs, warn=False)
    assert (log.dt, len(log.y), np.isnan(log.y).sum()) == (0.05, 300, missing)
    misses = (log.y[1:] - 20) - 0.9 * (log.y[:-1] - 20) - 0.3 * (log.u[:-1] - 4)
    assert np.nanmax(abs(misses)) < 0.1


@needs_shared
def test_the_shared_logs_of_real_rigs():
    folder = SHARED / "logs"
    for name, columns, options, dt, samples in [
        ("servo_arduino.csv", (2, 1), {}, 0.1, 3000),
        ("building_heating.csv", (["Ph", "Ta"], "Ti"), {}, 3600, 792),
        ("motor_prbs.csv", ("u", "y"), {"dt": 0.1}, 0.1, 200),
        ("tclab_pulses.csv", ("Q1", ["T1", "T2"]), {}, 1, 1440),
    ]:
        log = lj.io.load_log(folder / name, *columns, **options, warn=False)
        assert (log.dt, len(log.y)) == (dt, samples) and np.isfinite(log.y).all()
    for name, entry in json.loads((folder / "daisy.json").read_text()).items():
        log = lj.io.load_log(folder / name, entry["inputs"], entry["outputs"], dt=1)
        matrix = scipy.io.loadmat(folder / name)[entry["variable"]]
        assert (np.hstack([log.u, log.y]) == matrix[:, entry["inputs"] + entry["outputs"]]).all()
