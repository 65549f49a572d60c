"""The examples, and the scripts in their quick modes."""

import json
import re

import pytest

from tests.systems import ROOT, python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_certifies(example, tmp_path):
    printed = python(example, *["2000"] * (example.name == "choose_checkpoint.py"), cwd=tmp_path)
    assert "With confidence" in printed
    assert "Not certified" not in printed
    if example.name == "shield.py":
        cut, acted = re.search(r"by at least ([\d.]+)\.\nIt acted on ([\d.]+)%", printed).groups()
        assert float(cut) >= 10 and float(acted) < 2


@pytest.mark.long
def test_the_notebook_runs_and_shows_an_envelope(tmp_path):
    cells = json.loads((ROOT / "examples/agent_to_envelope.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    assert "an average over" in python("-c", "\n".join([*code, "print(found._repr_html_())"]), cwd=tmp_path)


def test_the_reproduction_prints_its_tables_and_draws_its_figures(tmp_path):
    printed = python("scripts/reproduce_paper.py", "--quick", "--out", tmp_path)
    assert "| Vincent | 15053 (15053) | 3764, 45 (3764, 45) | 1 of 1 | 1 of 1 | yes |" in printed
    assert "| LotkaVolterra | 27164, 631 (27164, 631) |" in printed
    assert all(column in printed for column in ("SBC-SOS J", "Monte Carlo", "U_a = 1.5"))
    assert {"system-1.png", "system-6.png", "sweeps.png"} <= {file.name for file in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("script", "options", "picture"),
    [
        ("speed_maintenance", ["--method=rbc1", "--rollouts=20"], "SpeedMaintenance-builtin.png"),
        ("car_following", ["--budget=5000", "--steps=3"], "CarFollowing-builtin.gif"),
    ],
)
def test_a_scenario_runs_on_the_built_in_model(script, options, picture, tmp_path):
    printed = python(f"scripts/{script}.py", *options, "--out", tmp_path)
    assert "Certified by" in printed
    assert "CARLA" not in printed
    assert (tmp_path / picture).stat().st_size > 1000


@pytest.mark.long
@pytest.mark.parametrize(
    ("script", "options", "row"),
    [
        ("policy", ["--quick"], "| `Exact`, 64 copies"),
        ("episodes", ["--seeds=1", "--budget=10000", "--fresh=5"], "| CarFollowing | 20 |"),
        ("choose", ["--trials=1", "--runs=0"], "| All equal | 0.8 |"),
        ("envelope", ["--trials=1"], "| 1 | 1 |"),
        ("tightness", ["--seeds=1", "--states=200", "--only=Vincent"], "| Vincent | 1 of 1 |"),
    ],
)
def test_a_benchmark_prints_its_table(script, options, row):
    assert row in python(f"scripts/benchmark_{script}.py", *options)
