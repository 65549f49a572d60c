"""A seed gives the result that it gave in the last release, on each route and after resuming."""

import json
from pathlib import Path

import pytest

from tests.project.seeded_runs import RUNS, figures

RECORDED = json.loads(Path(__file__).with_name("seeded_results.json").read_text())
# The last digits of a fitted model depend on the processor, and with them these figures, and these runs' samples.
FITTED = {"mean_bound", "bands", "warning", "measured"}
STEERED_BY_A_FIT = {"draws by reset", "draws with an adapter", "visited states", "initial states", "resumed draws"}


def counted(found):
    if isinstance(found, dict):
        return {name: counted(value) for name, value in found.items() if name not in FITTED | {"n_states"}}
    if isinstance(found, list):
        return list(map(counted, found))
    return round(found, 12) if isinstance(found, float) else found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in RUNS if name not in STEERED_BY_A_FIT])
def test_a_seed_gives_the_recorded_counts_and_intervals(name):
    assert counted(json.loads(json.dumps(figures(RUNS[name]())))) == counted(RECORDED[name])
