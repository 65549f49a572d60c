"""Each public function says what it takes and what it returns, and has an example that runs."""

import doctest
import functools
import inspect
import re
from pathlib import Path

import gymnasium as gym
import pytest

import safegym
import safegym.sb3

PUBLIC = [getattr(module, name) for module in (safegym, safegym.sb3) for name in module.__all__]
FUNCTIONS = [member for member in PUBLIC if inspect.isfunction(member)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_docstring_explains_each_argument_and_the_result(function):
    arguments = re.search(r"Args:(.*)Returns:", function.__doc__, re.DOTALL)[1]
    explained = {
        name for names in re.findall(r"^ {8}([\w, ]+):", arguments, re.MULTILINE) for name in names.split(", ")
    }
    assert explained == set(inspect.signature(function).parameters)


def save_a_zoo_agent():
    from stable_baselines3 import PPO

    folder = Path("logs/ppo/CartPole-v1_1")
    (folder / "CartPole-v1").mkdir(parents=True)
    (folder / "CartPole-v1/config.yml").write_text("policy: MlpPolicy")
    (folder / "CartPole-v1/args.yml").write_text("algo: ppo\nenv: CartPole-v1")
    PPO("MlpPolicy", "CartPole-v1", seed=0).save(folder / "CartPole-v1.zip")


@pytest.mark.slow
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_example_in_a_docstring_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if function is safegym.sb3.load_agent:
        save_a_zoo_agent()
    [examples] = doctest.DocTestFinder().find(function, globs={"safegym": safegym, "gym": gym, "functools": functools})
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert result.attempted and not result.failed
