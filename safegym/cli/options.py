"""The options that commands share, and turning them into the library's arguments."""

import contextlib
import dataclasses
import json
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import click

from safegym.environment.layers import env_attribute
from safegym.environment.making import EnvMaker, make, maker_for, server_arguments
from safegym.errors import ArgumentError, import_extra
from safegym.methods import METHODS
from safegym.methods.base import Method
from safegym.policies.sb3 import SB3Policy
from safegym.safety.sets import Ball, Box, Ellipsoid, NotTerminated, SafeSet, checked_set

Options = dict[str, Any]
F = TypeVar("F", bound=Callable[..., Any])

_SET_FORMS = "box:LOW:HIGH, ball:CENTER:RADIUS, ellipsoid:CENTER:RADII, not-terminated[:SUCCESS_REWARD] or module:name"
_SETTINGS = list(dict.fromkeys(field.name for kind in METHODS.values() for field in dataclasses.fields(kind)))


def flag(name: str) -> str:
    """The option for an argument's name."""
    return "--" + name.replace("_", "-")


def _together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _users_of(setting: str) -> str:
    return ", ".join(
        name for name, kind in METHODS.items() if setting in {field.name for field in dataclasses.fields(kind)}
    )


env_options = _together(
    click.option(
        "--env-arg", multiple=True, metavar="KEY=VALUE", help="An argument for the env. VALUE is JSON or text."
    ),
    click.option(
        "--server", multiple=True, metavar="HOST:PORT", help="The env's server. Each of several gets a worker."
    ),
    click.option("--safe-set", metavar="SET", help=f"{_SET_FORMS}, as in box:-1,-2:1,2. [default: the env's]"),
)
policy_options = _together(
    click.option(
        "--policy",
        metavar="FILE",
        help="An SB3 .zip, or module:function. Loading a model runs the pickled code in it, so trust the file. "
        "[default: the env's]",
    ),
    click.option("--vecnormalize", metavar="FILE", help="The model's VecNormalize statistics, which are a pickle too."),
    click.option("--frame-stack", type=int, help="The n_stack of the model's VecFrameStack."),
    click.option("--stochastic", is_flag=True, help="Sample the model's actions."),
)
states_option = click.option(
    "--states", type=click.Choice(["uniform", "visited", "initial"]), help="The states that the result is about."
)
horizon_option = click.option("--horizon", type=int, help="Safe means safe for this many steps. [default: 1]")
seed_option = click.option("--seed", type=int, help="Fixes the result. [default: fresh, and recorded]")
running_options = _together(
    seed_option,
    click.option("--workers", type=int, help="Local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on."),
    click.option("--run-dir", metavar="FOLDER", help="Keeps finished chunks, so that the same command resumes."),
    click.option("--copies", type=int, help="Envs stepped side by side to batch the policy."),
    click.option("--progress/--no-progress", default=None, help="[default: on a terminal]"),
)
method_options = _together(
    click.option("--method", type=click.Choice(list(METHODS), case_sensitive=False), help="[default: calibrated]"),
    *(click.option(flag(name), type=float, metavar="X", help=f"For {_users_of(name)}.") for name in _SETTINGS),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def given(options: Options, *names: str) -> Options:
    """Those of the named options that the user gave."""
    return {name: options[name] for name in names if options.get(name) is not None}


def _imported(name: str, option: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ArgumentError(f"{option} {name} cannot be imported ({error}). Give module:name.") from error


def env_makers(options: Options) -> list[EnvMaker]:
    """A function that makes the env, for each server."""
    arguments: Options = {}
    for pair in options["env_arg"]:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ArgumentError(f"--env-arg {pair} has no value: write KEY=VALUE.")
        try:
            arguments[key] = json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
        except ValueError:
            arguments[key] = text
    return [maker_for(options["env"], **arguments, **server) for server in server_arguments(options["server"])]


def safe_set_from(options: Options) -> SafeSet | None:
    """The safe set of `--safe-set`."""
    text = options["safe_set"]
    if text is None:
        return None
    kind, *parts = text.split(":")
    makers: dict[str, Callable[..., SafeSet]] = {
        "box": Box,
        "ellipsoid": Ellipsoid,
        "ball": lambda center, radius: Ball(center, *radius),
        "not-terminated": lambda reward=(): NotTerminated(*reward),
    }
    if kind.lower() not in makers and len(parts) == 1:
        return checked_set(_imported(text, "--safe-set"))
    try:
        return makers[kind.lower()](*([float(value) for value in part.split(",")] for part in parts))
    except ArgumentError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise ArgumentError(f"--safe-set {text} is not understood: write {_SET_FORMS}.") from error


def policy_from(options: Options) -> object:
    """The policy of `--policy`, or None for the env's own."""
    name = options["policy"]
    if name and (name.endswith(".zip") or ":" not in name):
        return SB3Policy(name, not options["stochastic"], **given(options, "vecnormalize", "frame_stack"))
    if options["stochastic"] or given(options, "vecnormalize", "frame_stack"):
        raise ArgumentError(
            "--vecnormalize, --frame-stack and --stochastic describe an SB3 model: add --policy FILE.zip."
        )
    return _imported(name, "--policy") if name else None


def method_from(options: Options, paper_settings: Options | None = None) -> Method:
    """The method, with the user's settings over the paper's for this env."""
    name = options["method"] or "calibrated"
    known = [field.name for field in dataclasses.fields(METHODS[name])]
    settings = given(options, *_SETTINGS)
    if foreign := [setting for setting in settings if setting not in known]:
        raise ArgumentError(
            f"{flag(foreign[0])} is for --method {_users_of(foreign[0])}. {name} takes {', '.join(map(flag, known))}."
        )
    return METHODS[name](**{**(paper_settings or {}).get(name, {}), **settings})


def paper_settings_of(maker: EnvMaker, options: Options) -> Options | None:
    """The settings that an env offers for the paper's methods. The env is made only if one of those is asked for."""
    if options["method"] not in ("rbc1", "rbc2", "sbc"):
        return None
    with make(maker) as env:
        settings: Options | None = env_attribute(env, "paper_settings")
    return settings


@contextlib.contextmanager
def running(options: Options) -> Iterator[Options]:
    """The arguments that say how sampling runs, with a Dask client open if one is asked for."""
    arguments = given(options, "seed", "workers", "run_dir", "copies", "progress")
    if not options["scheduler"]:
        yield arguments
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(options["scheduler"], timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArgumentError(
            f"No Dask scheduler answers at {options['scheduler']} ({error!s:.100}). Start one with `dask scheduler`."
        ) from error
    with client:
        workers = max(1, len(client.nthreads()))
        yield {"workers": workers, **arguments, "executor": client.get_executor(pure=False)}
