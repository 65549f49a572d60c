"""Reports for CI and for notebooks, and the names that a page gives to coordinates."""

from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.report.files import write_report
from safegym.report.page import report_page

FEW = safegym.Episodes(episodes=2)
NAME = "<b>|*fell*\x01"


@pytest.fixture(scope="module")
def lander():
    method = safegym.Episodes(episodes=12, require=0.9)
    return safegym.certify("LunarLander-v3", lambda obs: 0, unsafe={NAME: "terminated"}, method=method, seed=0)


def test_a_users_text_stays_text_in_every_form(lander, tmp_path):
    write_report(tmp_path / "ci.md", lander)
    write_report(tmp_path / "ci.XML", lander)
    assert r"| \<b\>\|\*fell\*" in (tmp_path / "ci.md").read_text() and "<b>" not in lander._repr_html_()
    failure = ElementTree.parse(tmp_path / "ci.XML").find("testsuite/testcase/failure")
    assert "MISSED" in failure.text and "<b>|*fell*" in failure.text


def test_a_result_that_passes_has_no_junit_failure(lotka, tmp_path):
    write_report(tmp_path / "ci.xml", lotka)
    assert ElementTree.parse(tmp_path / "ci.xml").find("testsuite").get("failures") == "0"
    assert "<img" in lotka._repr_html_()


def test_a_page_shows_no_internal_names(lander):
    text = report_page(lander).split("</style>")[1]
    assert "y velocity" in text and not any(word in text for word in (", x4", "`", "_ezpickle"))


def test_help_begins_with_a_newcomers_flags(cli):
    first, rest = cli("certify", "--help").out.split("The env and the policy:")
    assert first.count("\n  --") == 14 and "--alpha1" in rest.split("The paper's methods:")[1]


@pytest.mark.parametrize(
    ("flags", "mark"), [([], "skipped"), (["--require=0.5"], "failure"), (["--require=0.001", "--unsafe=False"], None)]
)
def test_junit_is_green_only_where_a_requirement_is_met(cli, tmp_path, flags, mark):
    env = ["safegym/LotkaVolterra-v0", "--env-arg=noise_scale=0.01", "--method=episodes", "--episodes=10"]
    cli("certify", *env, *(flags if len(flags) > 1 else [*flags, "--unsafe=True"]), "--seed=0", "--report=ci.xml")
    case = ElementTree.parse(tmp_path / "ci.xml").find("testsuite/testcase")
    assert [part.tag for part in case] == [*filter(None, [mark]), "system-out"]
    assert "noise_scale=0.01" in case[-1].text and "The longest episode had" in case[-1].text


def test_a_command_on_a_page_imports_the_envs_own_package():
    certificate = safegym.certify("highway_env:parking-v0", lambda obs: [0, 0], unsafe="True", method=FEW, seed=0)
    assert "safegym certify highway_env:parking-v0" in report_page(certificate)


@pytest.mark.parametrize("env_id", ["LunarLander-v3", "BipedalWalker-v3", "Pendulum-v1", "Acrobot-v1", "FrozenLake-v1"])
def test_the_coordinates_of_gymnasiums_envs_have_their_names(env_id):
    action = gym.make(env_id).action_space.sample()
    certificate = safegym.certify(env_id, lambda obs: action, unsafe="steps > 1", method=FEW, seed=0)
    starts = [name for name in certificate.episodes if name.startswith("start.")]
    assert len(starts) == len(certificate.state_names) and not any("obs[" in name for name in starts)


def test_an_observation_that_a_wrapper_changed_gets_no_names():
    def reversed_lander():
        env = gym.make("LunarLander-v3")
        return gym.wrappers.TransformObservation(env, np.flip, gym.spaces.Box(-99, 99, (8,)))

    certificate = safegym.certify(reversed_lander, lambda obs: 0, unsafe="steps > 1", method=FEW, seed=0)
    assert "start.obs[0]" in certificate.episodes


def test_a_page_opens_with_its_verdict(lotka):
    after_the_title = report_page(lotka).split("</h1>")[1]
    assert after_the_title.lstrip().startswith('<div class="verdict')
