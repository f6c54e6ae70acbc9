"""Reading stored sweeps. The folders under sweep_data were written once and must always open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import lqgjax as lj
from lqgjax.sweeps import Results, summary

from .problems import doyle, scipy_cost

VERSION_1 = Path(__file__).parent / "sweep_data" / "version_1"


def test_format_version_1_opens():
    results = Results(VERSION_1)
    rows = results.table().to_pylist()
    assert [row["name"] for row in rows] == ["damaged.json", "doyle.json", "hidden.json"]
    assert [row["status"] for row in rows] == [1, 0, 2]
    assert rows[1]["cost"] == pytest.approx(750, rel=1e-8)
    assert scipy_cost(doyle(), results.controller("doyle.json")) == pytest.approx(750, rel=1e-8)
    assert (results.settings["method"], results.versions["lqgjax"]) == ("solve", "0.1.0")
    assert results.summary().failures == {"INVALID_INPUT": 1, "NOT_STABILIZABLE": 1}
    assert "certified  1 (33.33%)" in str(results.summary())


def test_a_folder_of_release_1_with_version_2_pages_opens():
    results = Results(VERSION_1.with_name("version_2_pages"))
    assert (results.versions["lqgjax"], results.versions["pyarrow"]) == ("0.1.0", "27.0.0")
    table = results.table()
    assert table["certified"].to_pylist() == [True] * 3
    np.testing.assert_allclose(table["cost"], table["optimal_cost"], rtol=1e-14)


def test_the_columns_of_release_2_open():
    results = Results(VERSION_1.with_name("release_2"))
    assert results.table()["dt"].to_pylist() == [None, 0.05]
    assert results.table()["cost"][1].as_py() == pytest.approx(0.290973324, rel=1e-8)
    k = results.controller("sampled.json")
    assert k.dt == 0.05 and k.D[0, 0] < 0


def test_what_is_not_there_is_named(tmp_path):
    with pytest.raises(lj.InputError, match="not the folder of a sweep"):
        Results(tmp_path)
    with pytest.raises(lj.InputError, match="no column 'costt'"):
        Results(VERSION_1).table(["costt"])
    with pytest.raises(lj.InputError, match="no row with the index 3"):
        Results(VERSION_1).controller(3)


@pytest.mark.parametrize(
    ("manifest", "message"), [(json.dumps({"format_version": 2}), "Upgrade"), ("{", "damaged")]
)
def test_a_newer_or_damaged_manifest_is_refused(manifest, message, tmp_path):
    shutil.copytree(VERSION_1, tmp_path / "copy")
    (tmp_path / "copy" / "_sweep.json").write_text(manifest)
    with pytest.raises(lj.InputError, match=message):
        Results(tmp_path / "copy")


def test_a_summary_of_a_million_rows_matches_numpy_from_a_bounded_count():
    rng = np.random.default_rng(0)
    gaps = 10 ** rng.uniform(-16, 0, 1_000_000) * rng.choice([-1, 0, 1, 1, 1], 1_000_000)
    gaps[::10] = np.nan
    tables = (
        pa.table({"status": 6 * np.isnan(gap), "certified": gap < 1e-8, "gap": gap})
        for gap in gaps.reshape(250, -1)
    )
    counts = summary.tally(tables)
    found = counts.summary("solve", 1_000_000)
    assert len(counts.gaps) < 2 * 54 * 2**10
    assert (found.certified, found.failures) == ((gaps < 1e-8).sum(), {"STALLED": 100_000})
    for share, gap in found.gap_quantiles.items():
        exact = np.nanquantile(gaps, share, method="inverted_cdf")
        assert gap == pytest.approx(exact, rel=5e-4, abs=0)


def test_the_figure_shows_the_gaps_and_the_outcomes():
    gaps, outcomes = lj.plots.sweep_summary(VERSION_1).axes
    assert gaps.lines[-1].get_ydata()[-1] == pytest.approx(1 / 3)
    assert [bar.get_width() for bar in outcomes.patches] == [1, 0, 1, 1]
