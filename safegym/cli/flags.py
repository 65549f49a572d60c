"""The flags that commands share, each with its meaning, its range and its default."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import click

from safegym.methods import METHODS

F = TypeVar("F", bound=Callable[..., Any])

SET_FORMS = (
    "NAME=LOW:HIGH,... with a side left empty for no limit; box:LOW:HIGH; ball:CENTER:RADIUS; "
    "ellipsoid:CENTER:RADII; not-terminated[:SUCCESS_REWARD]; or module:name"
)
_PROBABILITY = "Between 0 and 1."
# Each setting of a method, with its meaning and its range.
SETTINGS = {
    "budget": "The most simulator steps to spend. From 1 to 10^10. Unset, it is 200,000, or more for visited states.",
    "confidence": f"The chance that sampling does not mislead. {_PROBABILITY}",
    "episodes": "The most episodes to run. From 1 to 10^8.",
    "seconds": "The most time to spend on episodes. Above 0.",
    "false_warnings": f"The share of safe episodes in which the warning is set to rise. {_PROBABILITY}",
    "lead": "The steps by which a warning must come before the failure. From 1 to the horizon. Unset, it is 10.",
    "lower_bound_only": "Give all of the confidence to the lower bound on a safe episode, and fit nothing.",
    "state_fraction": f"The share of states on which the bound must hold. {_PROBABILITY}",
    "safety": f"The bound to certify for each of those states. {_PROBABILITY}",
    "n_states": "The states to sample. At least 1. Unset, it is the fewest that can succeed.",
    "n_draws": "The draws from each state. From 1 to 10^6.",
    "alpha1": f"The paper's α₁, which sets the share of states that the guarantee excepts. {_PROBABILITY}",
    "alpha2": f"The paper's α₂: the risk allowed in each covered state. {_PROBABILITY}",
    "delta": f"The paper's δ: the chance that sampling misleads. {_PROBABILITY}",
    "delta1": f"The paper's δ₁: the chance that the sampled states mislead. {_PROBABILITY}",
    "delta2": f"The paper's δ₂, which trades draws of each state against the share of states. {_PROBABILITY}",
    "split": f"The paper's l, which splits δ₂ between states and draws. {_PROBABILITY}",
    "degree": "The barrier's degree in each coordinate. From 0 to 40.",
    "vc_dimension": (
        "Size the sample by the paper's Theorem 1 with this VC dimension. At least 1. Unset, Theorem 2 does."
    ),
    "tau": f"The margin for the error of a mean over draws; smaller takes more draws. {_PROBABILITY}",
    "gamma": f"The paper's γ: the share of its value that the barrier must keep over a step. {_PROBABILITY}",
    "outside_value": "The paper's C: the barrier's value outside the safe set. Below 0.",
    "coefficient_bound": "The paper's U_a: the largest coefficient of the barrier. Above 0; at least 1 for sbc.",
    "xi_bound": "The largest slack ξ of the program. At least minus --outside-value.",
    "n_objective": "The paper's N_o: the states that estimate the barrier's mean. From 1 to 10,000.",
}


def flag(name: str) -> str:
    """The option for an argument's name."""
    return "--" + name.replace("_", "-")


def defaults_of(setting: str) -> dict[str, Any]:
    """Each method that has a setting, and its default there."""
    fields = {name: {field.name: field.default for field in dataclasses.fields(kind)} for name, kind in METHODS.items()}
    return {name: own[setting] for name, own in fields.items() if setting in own}


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Several options as one decorator."""

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _setting(name: str) -> Callable[[Any], Any]:
    if any(default is False for default in defaults_of(name).values()):
        return click.option(flag(name), is_flag=True, default=None, help=f"{SETTINGS[name]} [default: off]")
    defaults = ", ".join(
        f"{'unset' if value is None else value} for {method}" for method, value in defaults_of(name).items()
    )
    return click.option(flag(name), type=float, metavar="X", help=f"{SETTINGS[name]} [default: {defaults}]")


def text_option(name: str, metavar: str, meaning: str, default: str, **options: Any) -> Callable[[Any], Any]:
    """An option whose help ends with what leaving it out means."""
    return click.option(name, metavar=metavar, help=f"{meaning} [default: {default}]", **options)


_GROUPS = {
    "Options to start with": (
        "policy unsafe success measure safe_set data by vary require budget report out table "
        "seed workers candidate margin nominal return_loss"
    ),
    "The env and the policy": (
        "env_arg server features states memory endings horizon vecnormalize frame_stack stochastic repair"
    ),
    "Running": "scheduler run_dir copies timeout progress as_json help",
    "A log": "where rows time_limit state_columns next_columns episode_column",
    "The method": (
        "method confidence episodes seconds lower_bound_only false_warnings lead state_fraction safety n_states "
        "n_draws independent"
    ),
}


class Grouped(click.Command):
    """A command whose help shows a newcomer's options first, and the rest in groups."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {one.name: record for one in self.get_params(ctx) if (record := one.get_help_record(ctx))}
        groups = {
            title: [records.pop(name) for name in names.split() if name in records] for title, names in _GROUPS.items()
        }
        for title, group in (groups | {"The paper's methods": list(records.values())}).items():
            if group:
                with formatter.section(title):
                    formatter.write_dl(group)


env_flags = together(
    text_option(
        "--env-arg",
        "KEY=VALUE",
        "An argument for the env; VALUE is JSON or text. Repeat it for more.",
        "none",
        multiple=True,
    ),
    text_option(
        "--server",
        "HOST:PORT",
        "The env's server. Repeat it to give each of several a worker.",
        "the env's",
        multiple=True,
    ),
)
failure_flags = together(
    text_option(
        "--unsafe",
        "CONDITION",
        "What a failed step is, as in 'terminated and reward < 0' or 'info.cost > 0'; or module:function. For "
        "kinds of failure, repeat it with names, as in 'crash: info.crashed'.",
        "the env's known condition, if nothing else says what fails",
        multiple=True,
    ),
    text_option(
        "--success",
        "CONDITION",
        "What must hold at some step of an episode, as in 'info.is_success'; or module:function.",
        "none is needed",
    ),
    text_option(
        "--measure",
        "'NAME[LOW:HIGH]: TEXT'",
        "A number to bound, as in 'cost[0:200]: total(info.cost)'. The range may be left out, or have a third part for "
        "the tail. TEXT may be module:function. Repeat it for more.",
        "none",
        multiple=True,
    ),
    text_option(
        "--safe-set",
        "SET",
        f"The states that are safe, as in 'gap=5:15,speed=:30'. The forms are {SET_FORMS}.",
        "the env's",
    ),
    text_option(
        "--features",
        "MODULE:FUNCTION",
        "A function from (obs, info) to the numbers of the state.",
        "the state, or the observation",
    ),
)
endings_flag = text_option(
    "--endings",
    "[safe|unsafe]",
    "What a termination is that is not otherwise a failure.",
    "safe with --unsafe; else counted and warned of",
    type=click.Choice(["safe", "unsafe"]),
)
model_flags = together(
    text_option(
        "--vecnormalize",
        "FILE",
        "The .zip's VecNormalize statistics, which are a pickle too; or none.",
        "those beside a checkpoint",
    ),
    text_option("--frame-stack", "N", "The n_stack of the .zip's VecFrameStack. At least 1.", "1", type=int),
    click.option(
        "--stochastic/--deterministic",
        default=None,
        help="Sample the model's actions, or take the likeliest. [default: the likeliest, unless RL Zoo samples]",
    ),
)
original_policy_flags = together(
    text_option(
        "--policy",
        "PATH",
        "An RL Zoo folder, a .zip, an .onnx file or module:function. A .zip runs its pickled code, so trust it.",
        "the env's",
    ),
    model_flags,
)
policy_flags = together(
    original_policy_flags,
    text_option("--repair", "FILE", "Put the filter that `repair --out` saved in front of the policy.", "none"),
)
vary_flag = text_option(
    "--vary",
    "NAME=LOW:HIGH",
    "Draw a parameter anew for each episode, as in action_noise=0:0.3. Repeat it for more.",
    "none",
    multiple=True,
)
_states_flag = text_option(
    "--states",
    "STATES",
    "The states that a bound is about, or that episodes start at: uniform, visited, initial, X,Y, a set in a form of "
    "--safe-set, or module:function.",
    "uniform on a bounded safe set; else whole episodes from reset",
)
_memory_flag = text_option(
    "--memory",
    "MEMORY",
    "Where states are set, the range of a PID's memory, as box:LOW:HIGH; or empty, for an episode's first step alone.",
    "measured on trial episodes",
)
_independent_flag = click.option(
    "--independent",
    is_flag=True,
    help="Declare episodes, or a log's rows, independent although they seem not to be. [default: trust the checks]",
)
states_flag = together(_states_flag, _memory_flag, _independent_flag)
margin_flag = text_option(
    "--margin",
    "M",
    "Exit with 1 unless its failure probability is shown to be at most the other's plus M. 0.05 is five points.",
    "none",
    type=float,
)
horizon_flag = text_option(
    "--horizon", "N", "The steps that a bound looks ahead. From 1 to 100,000.", "1; up to 20 for episodes", type=int
)
question_flags = together(failure_flags, endings_flag, env_flags, states_flag, horizon_flag)
seed_flag = text_option("--seed", "N", "Fixes the result. At least 0.", "fresh, and recorded", type=int)
running_flags = together(
    seed_flag,
    text_option("--workers", "N", "Local processes. From 1 to 1,024.", "1", type=int),
    text_option("--scheduler", "ADDRESS", "A Dask scheduler to run on.", "none"),
    text_option("--run-dir", "FOLDER", "Keeps finished chunks, so that the same command resumes.", "none"),
    text_option(
        "--copies",
        "N",
        "Envs stepped side by side to batch the policy. From 1 to 1,024.",
        "64 for a model, else 1",
        type=int,
    ),
    text_option(
        "--timeout", "SECONDS", "End the run once no step has finished for this long. Above 0.", "never", type=float
    ),
    click.option("--progress/--no-progress", default=None, help="Show a progress bar. [default: on a terminal]"),
)
method_flags = together(
    click.option(
        "--method",
        type=click.Choice(list(METHODS), case_sensitive=False),
        help="How to certify. [default: episodes; calibrated where there is a bounded safe set or --states]",
    ),
    *map(_setting, SETTINGS),
)
data_flags = together(
    text_option(
        "--data",
        "LOG",
        "A log in place of ENV: a CSV, JSON Lines, NPZ, Parquet, xlsx, MATLAB or HDF5 file, a folder or a pattern of "
        "them, or a Minari dataset. ENV then only lends its safe set.",
        "sample ENV",
    ),
    text_option("--where", "CONDITION", "Keep the log's episodes for which this holds at their first row.", "all"),
    text_option(
        "--rows",
        "[before|after|episode]",
        "Whether a row's state comes before or after its step, or each row is a whole episode.",
        "what the log shows",
        type=click.Choice(["before", "after", "episode"]),
    ),
    text_option("--time-limit", "N", "The logged env's time limit, in steps. At least 1.", "not known", type=int),
    text_option("--state-columns", "A,B", "The log's columns of the state.", "those with a next_ twin, or all numbers"),
    text_option("--next-columns", "A,B", "The log's columns of the next state.", "those named like next_x"),
    text_option("--episode-column", "NAME", "The log's column that tells episodes apart.", "one with a usual name"),
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON. [default: as text]")
output_flags = together(
    text_option("--out", "FILE", "Save the result as JSON.", "not saved"),
    text_option("--report", "FILE", "Write an HTML page; or Markdown to a .md, and JUnit XML to an .xml.", "none"),
    json_flag,
)
table_flag = text_option("--table", "FILE", "Write a CSV file with a row for each episode.", "none")
