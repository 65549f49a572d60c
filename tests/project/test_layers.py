"""The rules of docs/architecture.md, read from its own table."""

import ast
import dataclasses
import inspect
import re

import click
import pytest

import safegym
from safegym.cli import commands
from tests.systems import ROOT, python

ROWS = re.findall(r"^\| (`[^|]*) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
LAYERS = {name: layer for layer, row in enumerate(ROWS) for name in re.findall(r"`(\w+)/?`", row)}
MODULES = [path.relative_to(ROOT) for path in sorted((ROOT / "safegym").glob("**/*.py"))]


def imports(path):
    """What a module imports when it runs. Names that only annotations use do not count."""
    tree = ast.parse((ROOT / path).read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.slow
def test_no_layer_reaches_backwards():
    backwards = set()
    for path in MODULES:
        own = path.parts[1].removesuffix(".py")
        for package, *rest in () if own.startswith("__") else imports(path):
            used = rest[0] if rest else "cli"  # the package itself stands on everything but the command line
            if package == "safegym" and LAYERS[used] > LAYERS[own]:
                backwards.add((own, used))
    assert backwards == set()


@pytest.mark.slow
def test_the_core_knows_no_bundled_env_and_the_methods_no_gymnasium():
    assert not [path for path in MODULES for name in imports(path) if name[0] == "safegym_envs"]
    inner = [path for path in MODULES if path.parts[1] in ("methods", "stats", "models")]
    assert inner
    assert not [path for path in inner for name in imports(path) if name[0] == "gymnasium"]


@pytest.mark.slow
@pytest.mark.parametrize("work", ["", "safegym.cli.run(['rollout', 'safegym/CarFollowing-v0', '--method=exact'])"])
def test_no_heavy_package_is_loaded_unasked(work):
    heavy = "torch matplotlib stable_baselines3 carla cvxpy distributed sklearn sympy mujoco"
    program = f"import sys, safegym.cli, safegym_envs\n{work}\nprint([m for m in {heavy.split()} if m in sys.modules])"
    assert python("-c", program).splitlines()[-1] == "[]"


def written_docstring(member):
    """The docstring in the source. A dataclass that has none is given its signature as one."""
    return ast.get_docstring(ast.parse(inspect.getsource(member)).body[0])


RELEASED = (
    "PID RBC1 RBC2 SBC ActionNoise Ball Box Calibrated Certificate Ellipsoid Episodes Exact NotTerminated "
    "ObservationNoise PACSafetyWrapper Region SB3Policy SafeGymError SafeGymWarning Shield VectorPACSafetyWrapper "
    "audit certify certify_data check collect compare load register_adapter replay"
)


def test_every_released_name_is_still_public_and_each_public_name_has_a_docstring():
    assert set(RELEASED.split()) <= set(safegym.__all__)
    assert {"load_agent", "VecPACSafety", "RecertifyCallback"} <= set(safegym.sb3.__all__)
    assert not [name for name in safegym.__all__ if not written_docstring(getattr(safegym, name))]


@dataclasses.dataclass
class Undocumented:
    field: int


def test_the_check_of_docstrings_can_fail():
    assert Undocumented.__doc__ and not written_docstring(Undocumented)


def test_every_flag_has_help_that_gives_its_default():
    options = [option for command in commands.commands.values() for option in command.params]
    flags = [option for option in options if isinstance(option, click.Option) and not option.required]
    assert len(flags) > 50
    assert not [flag.name for flag in flags if len(flag.help or "") < 20 or "default" not in flag.help]
