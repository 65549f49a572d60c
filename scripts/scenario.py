"""What the two driving scripts share: choosing a back end, planning, certifying and rolling out."""

import contextlib
import time
from pathlib import Path

import click
import numpy as np

import safegym
from safegym.cli import flags, run
from safegym.cli import options as shared
from safegym.environment.making import maker_for, server_arguments
from safegym.helpers.files import check_writable
from safegym.helpers.validation import show_state
from safegym.statistics.binomial import round_down
from safegym.wrappers.rollouts import roll_out

BACK_ENDS = {"builtin": "built-in vehicle model", "carla": "CARLA"}
TIMED_DRAWS = 10


def command(function):
    """Make a script's function a command with the shared options and the exit statuses of `safegym`."""
    for option in (
        flags.method_flags,
        flags.policy_flags,
        click.option("--plan-only", is_flag=True, help="Stop after the plan."),
        click.option("--out", type=Path, default="output", show_default=True, help="A folder for the results."),
        click.option("--run-dir", help="Keeps finished chunks, so that the same command resumes."),
        click.option("--seed", type=int, default=0, show_default=True),
        click.option("--settle-ticks", type=int, default=10, show_default=True, help="Ticks that a reset holds."),
        click.option("--timeout", type=float, default=30.0, show_default=True, help="Seconds to wait for a server."),
        click.option("--server", multiple=True, default=["127.0.0.1:2000"], show_default=True, help="One a worker."),
        click.option("--backend", type=click.Choice(list(BACK_ENDS)), default="builtin", show_default=True),
    ):
        function = option(function)
    return lambda arguments: run(arguments, click.command()(function))


def _makers(name, options):
    if options["backend"] == "builtin":
        return [maker_for(f"safegym/{name}-v0")]
    servers = server_arguments(options["server"])
    settings = shared.given(options, "timeout", "settle_ticks")
    return [maker_for(f"safegym/Carla{name}-v0", **settings, **server) for server in servers]


def _seconds_a_draw(env):
    """The time of one reset and one step, and the ticks in them where a server counts those."""
    road = env.unwrapped.system.road
    env.reset(seed=0)  # connecting and warming up are paid once
    began, ticks = time.perf_counter(), getattr(road, "ticks", 0)
    for _ in range(TIMED_DRAWS):
        env.step(env.unwrapped.default_policy.predict(env.reset()[0])[0])
    return (time.perf_counter() - began) / TIMED_DRAWS, (getattr(road, "ticks", 0) - ticks) / TIMED_DRAWS


def _plan(makers, options):
    with makers[0]() as env:
        method = shared.method_from(options, env.unwrapped.paper_settings)
        plan = method.plan(env.observation_space.shape[0])
        seconds, ticks = _seconds_a_draw(env)
    print(f"Plan: {method.title}, at most {plan.steps:,} simulator steps, for {plan.guarantee()}.")
    if ticks:
        hours = plan.steps * seconds / len(makers) / 3600
        print(f"Measured {ticks / seconds:,.0f} ticks a second and {ticks:.0f} ticks a draw: about {hours:.2f} hours.")
    else:
        print(f"One env makes {1 / seconds:,.0f} draws a second, and the vector env that is used makes far more.")
    return method


@contextlib.contextmanager
def certified(name, options, carla_default):
    """Plan, certify and save. Yields the wrapped env and a stem for the names of files."""
    if options["backend"] == "carla" and options["method"] is None:
        options = options | carla_default | shared.given(options, *carla_default)
    stem = options["out"] / f"{name}-{options['backend']}"
    options["out"].mkdir(parents=True, exist_ok=True)
    check_writable(stem.with_suffix(".json"))
    makers, policy = _makers(name, options), shared.policy_from(options)
    print(f"Back end: {BACK_ENDS[options['backend']]}.")
    method = _plan(makers, options)
    if options["plan_only"]:
        raise click.exceptions.Exit(0)
    certificate = safegym.certify(makers, policy, method=method, **shared.given(options, "seed", "run_dir"))
    certificate.save(stem.with_suffix(".json"))
    print(f"\n{certificate}\n")
    with safegym.PACSafetyWrapper(makers[0](), policy, certificate=certificate) as env:
        yield env, stem


def episode(env, steps, start, seed):
    """The states and the bounds along one episode, which drives on after an exit."""
    states, records = zip(*roll_out(env, steps, start, seed, past_exit=True), strict=True)
    return np.array(states), np.array([record["bound"] for record in records])


def print_episode(states, bounds):
    """The first steps of an episode."""
    print("step  bound   state")
    for step, (state, bound) in enumerate(zip(states[:10], bounds, strict=False)):
        print(f"{step:>4}  {round_down(bound)}  {show_state(state)}")
