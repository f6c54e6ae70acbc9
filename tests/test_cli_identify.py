"""`lqgjax identify`, and the way from its file to a header."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lqgjax as lj
from lqgjax import cli

from .problems import SHARED, needs_shared

HEATER = str(Path(__file__).parents[1] / "docs" / "heater.csv")
COLUMNS = ["--inputs", "power", "--outputs", "temperature"]

# The heater that made that log, under the exported servo, with a reference of 60 degrees.
PROGRAM = """
#include <stdio.h>
#include "loop.h"
int main(void)
{
    const double y0[] = loop_Y0, u0[] = loop_U0;
    double slow = 0, fast = 0, waiting[5] = {40, 40, 40, 40, 40}, most = 0, y[2], u[1];
    loop_state s;
    int t;
    loop_init(&s);
    for (t = 0; t < 2000; ++t) {
        y[0] = 45 + fast - y0[0];
        y[1] = 60 - y0[1];
        loop_step(&s, y, u);
        waiting[t % 5] = u[0] + u0[0];
        if (waiting[t % 5] > most) most = waiting[t % 5];
        fast += (slow - fast) / 12;
        slow += (0.6 * (waiting[(t + 1) % 5] - 40) - slow) / 90;
    }
    printf("%f %f", 45 + fast, most);
    return 0;
}
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_prints_saves_and_draws(capsys):
    assert cli.main(["identify", HEATER, *COLUMNS, "-o", "plant.mat", "--plot", "fit.png"]) == 0
    out, err = capsys.readouterr()
    assert "4 for the dead time of power" in out and "1200 samples every 1 s" in err
    plant, saved = lj.load_plant("plant.mat"), lj.io.load("plant.mat")
    assert plant.output_names == ("temperature",) and plant.dt == 1
    assert abs(saved["y0"][0] - 45 - 0.6 * (saved["u0"][0] - 40)) < 0.1
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_file_of_release_4_opens():
    path = Path(__file__).parent / "data" / "release_4_identified.mat"
    saved = lj.io.load(path)
    assert saved["delay"] == (4,) and saved["u0"][0] == pytest.approx(43.672, abs=1e-3)
    assert lj.load_plant(path).input_names == ("power",)


def test_the_figure_shows_the_log_and_the_simulation():
    log = lj.io.load_log(HEATER, "power", "temperature")
    found = lj.identify(log)
    above, below = lj.plots.model_fit(found).axes
    measured, simulated = (line.get_ydata() for line in above.lines)
    np.testing.assert_allclose(measured, log.y[:, 0])
    assert np.nanstd(simulated - measured) < 0.15 and np.nanstd(below.lines[0].get_ydata()) < 0.06


def test_json_for_two_logs(capsys):
    assert cli.main(["identify", HEATER, *COLUMNS, HEATER, "--order", "6", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["ok"] and len(result["plant"]["A"]) == 6 and result["fit"]["simulation"][0] > 0.9


def test_a_model_in_doubt_is_saved_with_exit_code_1(capsys):
    np.savetxt("noise.csv", np.random.default_rng(0).normal(size=(300, 2)), delimiter=",")
    assert cli.main("identify noise.csv --inputs 0 --outputs 1 --dt 1 -o plant.npz".split()) == 1
    assert capsys.readouterr().err.count("no linear effect") == 1
    assert "no linear effect" in lj.io.load("plant.npz")["doubts"][0]


def test_it_asks_for_the_columns_and_keeps_its_input(capsys):
    assert cli.main(["identify", HEATER]) == 2
    assert "--inputs" in (err := capsys.readouterr().err) and "temperature" in err
    np.savez("log.npz", u=np.arange(9), y=np.arange(9))
    assert cli.main("identify log.npz --inputs u --outputs y --dt 1 -o log.npz".split()) == 2
    assert "also an input" in capsys.readouterr().err


def test_a_users_own_u0_leaves_the_limits_as_deviations(capsys):
    plant = lj.Plant(0.5, 1, 1, dt=1)
    lj.io.save("own.npz", {"plant": plant, "u0": np.full(1, 40.0), "y0": np.ones(1)})
    lj.io.save("k.npz", lj.Controller(0.1, 0.1, -0.1, dt=1))
    assert cli.main("export own.npz k.npz --limit 2".split()) == 0
    header = capsys.readouterr().out
    assert "u[0] = 2.0;" in header and "loop_U0" not in header


def test_the_header_states_the_operating_point():
    k = lj.Controller(0.5, 1, 1, dt=1)
    text = lj.io.to_c(k, operating_point=([4], [20.5]))
    assert "#define loop_Y0 {20.5}\n#define loop_U0 {4.0}" in text and "point is 20.5" in text
    assert "loop_U0" not in lj.io.to_c(k)
    with pytest.raises(lj.InputError, match="operating_point must be"):
        lj.io.to_c(k, operating_point=([4, 5], [20]))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_header_controls_the_true_plant_within_the_actuators_limits(capsys):
    assert cli.main(["identify", HEATER, *COLUMNS, "-o", "plant.mat"]) == 0
    assert cli.main("solve plant.mat --track --Q 100 --integral-weight 0.1 -o k.npz".split()) == 0
    assert cli.main("export plant.mat k.npz --limit 10".split()) == 2
    assert "must enclose the operating point" in capsys.readouterr().err
    assert cli.main("export plant.mat k.npz --lower 0 --upper 70 -o loop.h".split()) == 0
    subprocess.run("cc -Wall -Werror -I. -xc -".split(), input=PROGRAM, text=True, check=True)
    last, most = map(float, subprocess.check_output("./a.out").split())
    assert abs(last - 60) < 0.01 and abs(most - 70) < 1e-5


@needs_shared
def test_a_measured_heater(capsys):
    path = str(SHARED / "logs" / "tclab_pulses.csv")
    assert cli.main(["identify", path, "--inputs", "Q1,Q2", "--outputs", "T1", "--dt", "1"]) == 2
    assert "Q2 never moves" in capsys.readouterr().err
    assert (
        cli.main(["identify", path, "--inputs", "Q1", "--outputs", "T1", "--dt", "1", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["fit"]["simulation"][0] > 0.9
