"""The commands to run before certifying: `envs`, `plan` and `check`."""

import contextlib
import dataclasses
import json
from typing import Any

import click
import gymnasium as gym

import safegym
from safegym.cli import options as shared
from safegym.cli.options import Options
from safegym.environment.layers import env_attribute, live_reader
from safegym.environment.making import load_plugins, make
from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_DIMENSION, MAX_DRAWS, MAX_HORIZON, MAX_STEPS, integer


@click.command()
def envs() -> None:
    """List the bundled envs. Any other Gymnasium env can be certified too."""
    load_plugins()
    for env_id in (env_id for env_id, spec in gym.registry.items() if spec.namespace == "safegym"):
        with gym.make(env_id) as env:
            names = ", ".join(env_attribute(env, "state_names") or ())
            click.echo(f"{env_id:<36}{'needs a server; ' if env_attribute(env, 'exclusive') else ''}state: {names}")


def _dimension_and_settings(options: Options) -> tuple[int, Options | None]:
    safe_set = shared.safe_set_from(options)
    if options["env"] is None:
        dimension = options["dimension"] if safe_set is None else safe_set.dimension
        if dimension is None and options["method"] in ("rbc1", "rbc2", "sbc"):
            raise ArgumentError(
                f"The plan of {options['method']} depends on the state: name an env, or give --dimension."
            )
        return integer("--dimension", 1 if dimension is None else dimension, 1, MAX_DIMENSION), None
    with contextlib.closing(make(shared.env_makers(options)[0])) as env:
        dimension = getattr(safe_set or env_attribute(env, "safe_set"), "dimension", None)
        if dimension is None:
            reader, tap = live_reader(env)
            observation = env.reset(seed=0)[0]
            dimension = len(reader.read(observation if tap is None else tap.observed))
        return dimension, env_attribute(env, "paper_settings")


@click.command()
@click.argument("env", required=False)
@click.option("--dimension", type=int, help="The size of the state, in place of ENV.")
@shared.env_options
@shared.horizon_option
@shared.json_option
@shared.method_options
def plan(**options: Any) -> None:
    """Show the states, draws and steps that a method needs, without spending any.

    With --n-states (and --n-draws), show instead the guarantee that such a sample buys.
    """
    dimension, settings = _dimension_and_settings(options)
    horizon = integer("--horizon", 1 if options["horizon"] is None else options["horizon"], 1, MAX_HORIZON)
    if options["n_states"] is None:
        method = shared.method_from(options, settings)
        planned = method.plan(dimension, horizon)
    else:
        method = shared.method_from(options | {"n_states": None, "n_draws": None}, settings)
        n_draws = integer("--n-draws", 1 if options["n_draws"] is None else options["n_draws"], 1, MAX_DRAWS)
        planned = method.supported(
            integer("--n-states", options["n_states"], 1, MAX_STEPS), n_draws, dimension, horizon
        )
    if options["as_json"]:
        click.echo(json.dumps({"method": method.describe(), **dataclasses.asdict(planned)}))
        return
    sizes = f"{planned.n_states:,} states x {planned.n_draws:,} draws"
    click.echo(f"{method.title}: {sizes}; at most {planned.steps:,} simulator steps.")
    click.echo(f"If the system passes, that buys {planned.guarantee()}.")
    if isinstance(method, safegym.Calibrated) and options["n_states"] is None:
        click.echo("A quarter of the steps fits the risk model, which then chooses the states and draws.")


@click.command()
@click.argument("env")
@shared.policy_options
@shared.env_options
@shared.states_option
@shared.horizon_option
@shared.seed_option
def check(**options: Any) -> None:
    """Check that states take effect, that draws are independent and that noise does not repeat.

    With no policy, random actions are taken. With no safe set, the states that episodes visit are checked.
    """
    maker = shared.env_makers(options)[0]
    policy, safe_set = shared.policy_from(options), shared.safe_set_from(options)
    with make(maker) as env:
        if policy is None and env_attribute(env, "default_policy") is None:
            click.echo("No --policy was given, so the actions are random.")
            policy = RandomActions(env.action_space)
        if safe_set is None and env_attribute(env, "safe_set") is None:
            click.echo("No --safe-set was given, so episodes are checked, and setting a state is not.")
            safe_set, options["states"] = safegym.NotTerminated(), options["states"] or "visited"
    click.echo(safegym.check(maker, policy, safe_set=safe_set, **shared.given(options, "states", "horizon", "seed")))


@dataclasses.dataclass
class RandomActions:
    """Stands in for a policy when only the env is being checked."""

    space: gym.Space[Any]

    def __call__(self, observation: object) -> Any:
        return self.space.sample()
