"""The commands to run before certifying: `envs`, `plan` and `check`."""

import contextlib
import dataclasses
import json
from typing import Any, cast

import click
import gymnasium as gym

import safegym
from safegym.cli import flags
from safegym.cli import options as shared
from safegym.cli.options import Options
from safegym.errors import ArgumentError
from safegym.logs.columns import Layout
from safegym.logs.preparing import describe_log
from safegym.methods.base import StateMethod
from safegym.problem.problem import ProblemArguments
from safegym.problem.rule import FailureRule
from safegym.simulators.batched import first_sub_env
from safegym.simulators.known_failures import known_condition
from safegym.simulators.layers import base_of, env_attribute
from safegym.simulators.makers import load_plugins, make
from safegym.simulators.resolving import stated_rule
from safegym.simulators.states import live_reader
from safegym.stats.binomial import complement
from safegym.stats.rounding import percent
from safegym.utils.validation import MAX_DIMENSION, MAX_DRAWS, MAX_HORIZON, MAX_STEPS, integer


@click.command()
def envs() -> None:
    """List the bundled envs. Any other Gymnasium env can be certified too."""
    load_plugins()
    for env_id in (env_id for env_id, spec in gym.registry.items() if spec.namespace == "safegym"):
        with gym.make(env_id) as env:
            names = ", ".join(env_attribute(env, "state_names") or ())
            click.echo(f"{env_id:<36}{'needs a server; ' if env_attribute(env, 'exclusive') else ''}state: {names}")


def _about_the_env(options: Options) -> tuple[int, Options | None, str]:
    """The dimension of the state, the paper's settings, and the method that `certify` would take."""
    safe_set = shared.safe_set_from(options)
    if options["env"] is None:
        dimension = options["dimension"] if safe_set is None else safe_set.dimension
        if dimension is None and options["method"] in ("rbc1", "rbc2", "sbc"):
            raise ArgumentError(
                f"The plan of {options['method']} depends on the state: name an env, or give --dimension."
            )
        return integer("--dimension", 1 if dimension is None else dimension, 1, MAX_DIMENSION), None, "calibrated"
    with contextlib.closing(make(shared.env_makers(options)[0])) as env:
        safe_set = safe_set or env_attribute(env, "safe_set")
        dimension = getattr(safe_set, "dimension", None)
        if dimension is None:
            reader = live_reader(env, "env")
            names = reader.names(*env.reset(seed=0)).state
            dimension, safe_set = len(names), safe_set and safe_set.on(names)
        # With no safe set, these flags have always planned for the one that is still to be given.
        by_state = (
            (safe_set and safe_set.is_bounded)
            or shared.given(options, "n_states", "state_fraction")
            or (options["as_json"] and not options["unsafe"])
        )
        return dimension, env_attribute(env, "paper_settings"), "calibrated" if by_state else "episodes"


def _plan_episodes(method: safegym.Episodes, as_json: bool) -> None:
    counts = [method.episodes] if method.episodes else [100, 1000, 10_000]
    best = {count: method.best_bound(count) for count in counts}
    steps = method.limits.steps
    to_settle = {}
    if method.require is not None:
        rates = [share * complement(method.require) for share in (0, 0.25, 0.5, 0.75)]
        to_settle = {rate: method.episodes_to_settle(rate) for rate in rates}
    if as_json:
        planned = {"method": method.describe(), "steps": steps, "safety_with_no_failure": best}
        click.echo(json.dumps(planned | ({"episodes_by_failure_rate": to_settle} if to_settle else {})))
        return
    limit = f"at most {steps:,} simulator steps" if steps else "as many steps as its episodes take"
    click.echo(f"Episodes: {limit}. With confidence {percent(method.confidence)}:")
    for count, low in best.items():
        click.echo(f"if none of {count:,} episodes fails, at least {percent(low)} of all episodes are safe.")
    for rate, needed in to_settle.items():
        takes = f"about {needed:,} episodes" if needed else "more episodes than the limit"
        click.echo(
            f"if {100 * rate:.3g}% of episodes fail, the requirement of {percent(method.require or 0)} takes {takes}."
        )


@click.command()
@click.argument("env", required=False)
@flags.text_option(
    "--dimension", "N", "The size of the state, in place of ENV. From 1 to 4,096.", "that of ENV", type=int
)
@flags.env_flags
@flags.failure_flags
@flags.horizon_flag
@flags.text_option("--require", "P", "Show the episodes that it takes to meet P. Between 0 and 1.", "none", type=float)
@flags.json_flag
@flags.method_flags
def plan(**options: Any) -> None:
    """Show the states, draws and steps that a method needs, without spending any.

    With --n-states (and --n-draws) or --episodes, show instead the guarantee that such a sample buys.
    """
    dimension, settings, default = _about_the_env(options)
    if options["require"] is not None:
        default = "episodes"
        if shared.method_name(options) not in (None, "episodes"):
            raise ArgumentError(f"--require plans episodes, so leave it out with --method {options['method']}.")
    horizon = integer("--horizon", 1 if options["horizon"] is None else options["horizon"], 1, MAX_HORIZON)
    sizes_given = options["n_states"] is not None and shared.method_name(options) != "episodes"
    method = shared.method_from(
        options | ({"n_states": None, "n_draws": None} if sizes_given else {}), settings, default
    )
    if isinstance(method, safegym.Episodes):
        _plan_episodes(method, options["as_json"])
        return
    assert isinstance(method, StateMethod)
    if sizes_given:
        n_draws = integer("--n-draws", 1 if options["n_draws"] is None else options["n_draws"], 1, MAX_DRAWS)
        planned = method.supported(
            integer("--n-states", options["n_states"], 1, MAX_STEPS), n_draws, dimension, horizon
        )
    else:
        planned = method.plan(dimension, horizon)
    if options["as_json"]:
        click.echo(json.dumps({"method": method.describe(), **dataclasses.asdict(planned)}))
        return
    sizes = f"{planned.n_states:,} states x {planned.n_draws:,} draws"
    click.echo(f"{method.title}: {sizes}; at most {planned.steps:,} simulator steps.")
    click.echo(f"If the system passes, that buys {planned.guarantee()}.")
    if isinstance(method, safegym.Calibrated) and not sizes_given:
        click.echo("A quarter of the steps fits the risk model, which then chooses the states and draws.")


@click.command()
@click.argument("env", required=False)
@flags.policy_flags
@flags.question_flags
@flags.seed_flag
@flags.data_flags
def check(**options: Any) -> None:
    """Show the state of ENV and run the checks of a certification, or show how a log is read. It certifies nothing.

    With no policy, actions are random.
    """
    if options["data"]:
        rule = FailureRule.of(**shared.log_failure_from(options)[0])
        layout = Layout(**shared.layout_arguments(options))
        click.echo(describe_log(options["data"], layout, rule, options["independent"]))
        return
    (maker, *_), policy = shared.system_from(options)
    question = shared.question_from(options)
    with contextlib.closing(make(maker)) as made:
        env = first_sub_env(made)
        if policy is None and env_attribute(env, "default_policy") is None:
            click.echo("No --policy was given, so the actions are random.")
            policy = RandomActions(env_attribute(env, "single_action_space") or env.action_space)
        rule = stated_rule(env, cast(ProblemArguments, question))
        if not (rule.is_stated or rule.measures) and known_condition(base_of(env)) is None:
            click.echo("No --unsafe or --safe-set was given, so for this check a termination is a failure.")
            question["endings"] = "unsafe"
    click.echo(safegym.check(maker, policy, **question, seed=options["seed"]))


@dataclasses.dataclass
class RandomActions:
    """Stands in for a policy when only the env is being checked."""

    space: gym.Space[Any]

    def __call__(self, observation: object) -> Any:
        return self.space.sample()
