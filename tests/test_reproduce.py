"""`lqgjax reproduce`."""

import json

import matplotlib.image
import numpy as np
import pytest

from lqgjax.cli import main

from .problems import EXAMPLE_1_OPTIMUM

pytestmark = pytest.mark.slow


def test_example_1_as_numbers(capsys):
    assert main(["reproduce", "--example", "1", "--json", "--no-figures"]) == 0
    found = json.loads(capsys.readouterr().out)["example_1"]
    assert found["optimal_cost"] == pytest.approx(EXAMPLE_1_OPTIMUM, rel=1e-13)
    assert found["printed_controller_cost"] / EXAMPLE_1_OPTIMUM == pytest.approx(1.045, abs=1e-3)
    youla, plain = found["relative_errors"]["at the saddle"].values()
    assert youla[-1] == pytest.approx(1.6662584214265963 / EXAMPLE_1_OPTIMUM - 1, rel=1e-7)
    assert np.ptp(plain) == 0


def test_both_examples_as_text_and_figures(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce"]) == 0
    text = capsys.readouterr().out
    for printed in ("[0.62 0.22]", "-0.2242", "110.82", "18.84", "7.03", "1.99"):
        assert printed in text
    figures = sorted((tmp_path / "figures").glob("*.png"))
    assert len(figures) == 3
    assert all(matplotlib.image.imread(figure).std() > 0.05 for figure in figures)
