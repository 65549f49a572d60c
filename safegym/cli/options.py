"""Turning the flags of a command into the library's arguments."""

import contextlib
import functools
import json
import os
import pkgutil
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from safegym.cli.flags import SET_FORMS, SETTINGS, defaults_of, flag
from safegym.errors import ArgumentError, import_extra
from safegym.methods import METHODS
from safegym.methods.base import Method
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.problem.measures import Measure
from safegym.problem.sets import Ball, Box, Ellipsoid, NotTerminated, SafeSet, checked_set
from safegym.simulators.layers import env_attribute
from safegym.simulators.makers import EnvMaker, make, maker_for, server_arguments
from safegym.simulators.vary import Checked, Vary
from safegym.studies.files import read_result
from safegym.studies.repair.result import Repair

Options = dict[str, Any]

_IMPORTABLE = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_MEASURE = re.compile(r"([^:\[\]]+)(?:\[([^\]]*)\])?\s*:(.+)", re.DOTALL)
_KIND = re.compile(r"([^:\[\]'\"`]+):(.+)", re.DOTALL)  # a condition has a colon only within brackets or quotes


def given(options: Options, *names: str) -> Options:
    """Those of the named options that the user gave."""
    return {name: options[name] for name in names if options.get(name) not in (None, ())}


def _imported(name: str, option: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ArgumentError(f"{option} {name} cannot be imported ({error}). Give module:name.") from error


def _env_arguments(options: Options) -> Options:
    arguments: Options = {}
    for pair in options["env_arg"]:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ArgumentError(f"--env-arg {pair} has no value: write KEY=VALUE.")
        try:
            arguments[key] = json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
        except ValueError:
            arguments[key] = text
    return arguments


def env_makers(options: Options) -> list[EnvMaker]:
    """A function that makes ENV, for each server."""
    arguments = _env_arguments(options)
    return [maker_for(options["env"], **arguments, **server) for server in server_arguments(options["server"])]


def names_an_agent(options: Options) -> bool:
    """Whether `--policy` is an RL Zoo folder, or a model in one for which no other statistics are given."""
    name = options.get("policy")
    if not name:
        return False
    if os.path.isdir(name) and not os.path.isfile(f"{name}.zip"):
        return True
    if options["env"]:
        return not (name.endswith(".onnx") or given(options, "vecnormalize", "frame_stack")) and bool(
            folder_around(name)
        )
    return name.endswith(".zip") and bool(folder_around(name) or any(Path(name).parent.glob("*/config.yml")))


def deterministic_from(options: Options) -> bool | None:
    """Whether the likeliest actions are taken. None leaves it to the agent's folder."""
    return None if options["stochastic"] is None else not options["stochastic"]


def is_importable(text: str) -> bool:
    """Whether text has the form `module:name`."""
    return bool(_IMPORTABLE.fullmatch(text))


def ranges_from(texts: Sequence[str], option: str) -> dict[str, tuple[float, float]]:
    """The parameters of a repeated flag. One number stands for both ends."""
    ranges = {}
    for text in texts:
        name, _, ends = (part.strip() for part in text.partition("="))
        if name in ranges:
            raise ArgumentError(f"{option} names {name} twice. Give it once.")
        low, colon, high = ends.partition(":")
        try:
            kind = int if re.fullmatch(r"[-+\d: ]+", ends) else float
            ranges[name] = kind(low), kind(high if colon else low)
        except ValueError:
            form = "NAME=LOW:HIGH" if option == "--vary" else "NAME=VALUE"
            raise ArgumentError(f"{option} {text} is not understood: write {form}.") from None
    return ranges


def system_from(options: Options) -> tuple[list[EnvMaker], object]:
    """The functions that make the env, with what `--vary` names; and the policy, which is None for the env's own."""
    makers, policy = _plain_system_from(options)
    if options.get("repair"):
        policy = _repaired(options["repair"], makers[0], policy)
    if ranges := ranges_from(options.get("vary", ()), "--vary"):
        with Vary(makers[0], ranges) as tried:  # the trials are run once
            makers = [functools.partial(Checked, maker, ranges, tried.findings) for maker in makers]
    return makers, policy


def _repaired(file: str, maker: EnvMaker, policy: object) -> object:
    found = read_result(file)
    if not isinstance(found, Repair):
        raise ArgumentError(f"--repair {file} holds no repair. Give a file from `safegym repair --out`.")
    if not found.improved:
        click.echo(
            f"Warning: {file} holds no filter, since that repair showed no gain. The policy runs as it is.", err=True
        )
    if policy is None:
        with contextlib.closing(make(maker)) as env:
            policy = env_attribute(env, "default_policy")
    return found.apply(policy)


def _plain_system_from(options: Options) -> tuple[list[EnvMaker], object]:
    if not names_an_agent(options):
        if not options["env"]:
            problem = (
                f"There is no folder {options['policy']}"
                if options.get("policy") and not _is_model_or_function(options["policy"])
                else "No env is named"
            )
            raise ArgumentError(f"{problem}: give ENV (see `safegym envs`), or an RL Zoo folder as --policy.")
        return env_makers(options), policy_from(options)
    if extra := given(options, "vecnormalize", "frame_stack"):
        raise ArgumentError(
            f"The folder says which statistics and frame stack to use: leave out {flag(next(iter(extra)))}."
        )
    agents = [
        open_agent(options["policy"], options["env"], deterministic_from(options), _env_arguments(options) | server)
        for server in server_arguments(options["server"])
    ]
    return [agent.env for agent in agents], agents[0].policy


def _is_model_or_function(name: str) -> bool:
    return name.endswith((".zip", ".onnx")) or bool(_IMPORTABLE.fullmatch(name))


def policy_from(options: Options) -> object:
    """The policy of `--policy`, or None for the env's own."""
    name = options["policy"]
    is_onnx = bool(name) and name.lower().endswith(".onnx")
    if name and not is_onnx and (name.endswith(".zip") or not _IMPORTABLE.fullmatch(name)):
        statistics = False if (options["vecnormalize"] or "").lower() == "none" else options["vecnormalize"]
        return SB3Policy(name, not options["stochastic"], vecnormalize=statistics, frame_stack=options["frame_stack"])
    if options["stochastic"] or given(options, "vecnormalize", "frame_stack"):
        raise ArgumentError(
            "--vecnormalize, --frame-stack and --stochastic describe an SB3 model: add --policy FILE.zip."
        )
    return _imported(name, "--policy") if name and not is_onnx else name


def _named_ranges(text: str) -> SafeSet:
    ranges: dict[Any, Any] = {}
    for part in text.split(","):
        name, _, pair = (word.strip() for word in part.rpartition("="))
        key = int(name) if name.isdigit() else name
        if key in ranges:
            raise ArgumentError(f"--safe-set {text} bounds {name} twice. Give it one range, LOW:HIGH.")
        ranges[key] = tuple(float(side) if side.strip() else None for side in pair.split(":"))
    return Box.of(ranges)


def safe_set_from(options: Options) -> SafeSet | None:
    """The safe set of `--safe-set`."""
    return None if options["safe_set"] is None else _set_from(options["safe_set"], "--safe-set")


def _set_from(text: str, option: str) -> SafeSet:
    kind, *parts = text.split(":")
    makers: dict[str, Callable[..., SafeSet]] = {
        "box": Box,
        "ellipsoid": Ellipsoid,
        "ball": lambda center, radius: Ball(center, *radius),
        "not-terminated": lambda reward=(): NotTerminated(*reward),
    }
    if kind.lower() not in makers and _IMPORTABLE.fullmatch(text):
        return checked_set(_imported(text, option))
    try:
        if "=" in text:
            return _named_ranges(text)
        return makers[kind.lower()](*([float(value) for value in part.split(",")] for part in parts))
    except ArgumentError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise ArgumentError(f"{option} {text} is not understood: write {SET_FORMS}.") from error


def _condition(text: str, option: str) -> Any:
    return _imported(text, option) if _IMPORTABLE.fullmatch(text) else text


def _unsafe_from(texts: Sequence[str]) -> Any:
    """One condition, or a mapping from the names of kinds to several."""
    named = [None if _IMPORTABLE.fullmatch(text) else _KIND.fullmatch(text) for text in texts]
    if len(texts) < 2 and not any(named):
        return _condition(texts[0], "--unsafe") if texts else None
    if not any(named):  # a flag that is given twice has always meant the last
        click.echo(f"Warning: only the last --unsafe counts. For all, name each, as in 'crash: {texts[0]}'.", err=True)
        return _condition(texts[-1], "--unsafe")
    kinds = {match[1].strip(): _condition(match[2].strip(), "--unsafe") for match in named if match}
    if len(kinds) < len(texts):
        raise ArgumentError("Give each --unsafe a name of its own, as in --unsafe 'crash: info.crashed'.")
    return kinds


def _measures_from(texts: Sequence[str]) -> dict[str, Measure] | None:
    measures = {}
    for text in texts:
        match = _MEASURE.fullmatch(text)
        try:
            numbers = [float(part) if part.strip() else None for part in (match[2] or ":").split(":")] if match else []
        except ValueError:
            numbers = []
        if match is None or len(numbers) not in (2, 3):
            raise ArgumentError(f"--measure {text} is not understood: write it as in 'cost[0:200]: total(info.cost)'.")
        name = match[1].strip()
        if name in measures:
            raise ArgumentError(f"--measure names {name} twice. Give each a name of its own.")
        stated: Options = {
            key: value for key, value in zip(("low", "high", "tail"), numbers, strict=False) if value is not None
        }
        measures[name] = Measure(_condition(match[3].strip(), "--measure"), **stated)
    return measures or None


def failure_from(options: Options) -> Options:
    """The arguments `safe_set`, `unsafe`, `success`, `measures` and `features`."""
    success, features = options["success"], options["features"]
    return {
        "safe_set": safe_set_from(options),
        "unsafe": _unsafe_from(options["unsafe"]),
        "success": success and _condition(success, "--success"),
        "measures": _measures_from(options["measure"]),
        "features": features and _imported(features, "--features"),
    }


def numbers_from(text: str, option: str) -> list[float]:
    """One state, written with commas."""
    try:
        return [float(value) for value in text.split(",")]
    except ValueError as error:
        raise ArgumentError(
            f"{option} {text} is not understood: give numbers with commas, as in {option}=-0.8,-0.5."
        ) from error


def states_from(options: Options) -> Any:
    """The argument `states`."""
    text = options["states"]
    if text is None or text.isalpha():
        return text
    if _IMPORTABLE.fullmatch(text):
        return _imported(text, "--states")
    return _set_from(text, "--states") if ":" in text else numbers_from(text, "--states")


def memory_from(options: Options) -> Any:
    """The argument `memory`."""
    text = options["memory"]
    if text is None or text == "empty":
        return text
    kind, *corners = text.split(":")
    if kind != "box" or len(corners) != 2:
        raise ArgumentError(f"--memory {text} is not understood: write empty, or box:LOW:HIGH as in box:-2,-1:2,1.")
    return Box(*(numbers_from(corner, "--memory") for corner in corners))


def question_from(options: Options) -> Options:
    """The arguments that say what is asked of an env and a policy."""
    return failure_from(options) | {
        "states": states_from(options),
        "memory": memory_from(options),
        "independent": options["independent"],
        "endings": options["endings"],
        "horizon": options["horizon"],
    }


def layout_arguments(options: Options) -> Options:
    """What the flags say of a log's columns and rows."""
    columns = {name: text.split(",") for name, text in given(options, "state_columns", "next_columns").items()}
    return columns | given(options, "episode_column", "rows", "time_limit")


def log_failure_from(options: Options) -> tuple[Options, Options | None]:
    """The arguments that say what a failure in a log is, and the paper's settings, both of which ENV may lend."""
    failure = failure_from(options) | {"endings": options["endings"]}
    del failure["features"]
    if not options["env"]:
        return failure, None
    with contextlib.closing(make(env_makers(options)[0])) as env:
        failure["safe_set"] = failure["safe_set"] or env_attribute(env, "safe_set")
        return failure, env_attribute(env, "paper_settings")


def method_name(options: Options) -> str | None:
    """The method that is named, or that a setting of its own implies."""
    return options["method"] or (
        "episodes" if given(options, "episodes", "seconds", "lower_bound_only", "table") else None
    )


def method_from(options: Options, paper_settings: Options | None = None, default: str = "calibrated") -> Method:
    """The method, with the user's settings over the paper's for this env."""
    name, settings = method_name(options) or default, given(options, *SETTINGS)
    known = [setting for setting in SETTINGS if name in defaults_of(setting)]
    if foreign := [setting for setting in settings if setting not in known]:
        raise ArgumentError(
            f"{flag(foreign[0])} is for --method {', '.join(defaults_of(foreign[0]))}. "
            f"{name} takes {', '.join(map(flag, known))}."
        )
    if name == "episodes":
        settings |= given(options, "require")
    return METHODS[name](**{**(paper_settings or {}).get(name, {}), **settings})


class MethodFromFlags(Method):
    """The method that the flags name, or else the one that the problem calls for, with their settings.

    Attributes:
        from_the_paper: The settings that came from the paper's for the env, and not from a flag.
    """

    def __init__(self, options: Options, paper_settings: Options | None = None) -> None:
        self._options = options
        self._paper_settings = paper_settings
        self.from_the_paper: list[str] = []

    @property
    def takes_episodes(self) -> bool | None:
        name = method_name(self._options)
        return None if name is None else name == "episodes"

    def for_problem(self, whole_episodes: bool, env: object) -> Method:
        paper_settings = self._paper_settings or env_attribute(env, "paper_settings") or {}
        of_method = paper_settings.get(method_name(self._options) or "", {})
        self.from_the_paper = [name for name in of_method if self._options[name] is None]
        return method_from(self._options, paper_settings, "episodes" if whole_episodes else "calibrated")


@contextlib.contextmanager
def running(options: Options) -> Iterator[Options]:
    """The arguments that say how sampling runs, with a Dask client open if one is asked for."""
    arguments = given(options, "seed", "workers", "run_dir", "copies", "progress", "timeout")
    if not options.get("scheduler"):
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
        workers = len(client.nthreads())
        if not workers:
            click.echo(
                f"The cluster has no workers yet. Start one with `dask worker {options['scheduler']}`.", err=True
            )
        yield {"workers": max(1, workers), **arguments, "executor": client.get_executor(pure=False)}
