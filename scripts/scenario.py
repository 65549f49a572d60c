"""What the two driving scripts share: choosing a back end, planning, certifying and rolling out."""

import contextlib
import time
from pathlib import Path

import click
import numpy as np

import safegym
from safegym.cli import flags, run
from safegym.cli import options as shared
from safegym.simulators.makers import maker_for, server_arguments
from safegym.stats.rounding import round_down
from safegym.utils.files import check_writable
from safegym.utils.validation import show_state
from safegym.wrappers.rollouts import roll_out

BACK_ENDS = {"builtin": "built-in vehicle model", "carla": "CARLA"}
TIMED_DRAWS = 10


def command(function):
    """Make a script's function a command with the shared options and the exit statuses of `safegym`."""
    for option in (
        flags.method_flags,
        flags.policy_flags,
        click.option("--plan-only", is_flag=True, help="Stop after the plan."),
        click.option(
            "--memory",
            help="The range of a PID's memory, as box:LOW:HIGH; or empty, as in the paper. [default: measured]",
        ),
        click.option("--out", type=Path, default="output", show_default=True, help="A folder for the results."),
        click.option("--run-dir", help="Keeps finished chunks, so that the same command resumes."),
        click.option("--seed", type=int, default=0, show_default=True, help="Fixes the result. At least 0."),
        click.option(
            "--settle-ticks", type=int, default=10, show_default=True, help="Ticks that a reset holds. At least 2."
        ),
        click.option(
            "--timeout", type=float, default=30.0, show_default=True, help="Seconds to wait for a server. Above 0."
        ),
        click.option(
            "--server", multiple=True, default=["127.0.0.1:2000"], show_default=True, help="HOST:PORT, one a worker."
        ),
        click.option(
            "--backend",
            type=click.Choice(list(BACK_ENDS)),
            default="builtin",
            show_default=True,
            help="What drives the cars.",
        ),
    ):
        function = option(function)
    return lambda arguments: run(arguments, click.command()(function))


def _makers(name, options):
    if options["backend"] == "builtin":
        return [maker_for(f"safegym/{name}-v0")]
    servers = server_arguments(options["server"])
    settings = shared.given(options, "timeout", "settle_ticks")
    return [maker_for(f"safegym/Carla{name}-v0", **settings, **server) for server in servers]


def _costs(env):
    """The seconds and the ticks of a reset, then those of a step. Only a server counts ticks."""
    road, costs = env.unwrapped.system.road, np.zeros((2, 2))

    def clocks():
        return np.array([time.perf_counter(), getattr(road, "ticks", 0)])

    env.reset(seed=0)  # connecting and warming up are paid once
    for _ in range(TIMED_DRAWS):
        began = clocks()
        observation = env.reset()[0]
        between = clocks()
        env.step(env.unwrapped.default_policy.predict(observation)[0])
        costs += [between - began, clocks() - between]
    return costs / TIMED_DRAWS


def _plan(makers, options):
    with makers[0]() as env:
        method, length = shared.method_from(options, env.unwrapped.paper_settings), env.spec.max_episode_steps
        if isinstance(method, safegym.Episodes):
            steps, guarantee = method.limits.steps or (method.episodes or 0) * length, "the failure rate of an episode"
        else:
            plan = method.plan(env.observation_space.shape[0])
            steps, guarantee = plan.steps, plan.guarantee()
        reset, step = _costs(env)
        has_memory = not options["policy"] and isinstance(env.unwrapped.default_policy, safegym.PID)
    limit = f"{steps:,} simulator steps" if steps else f"{method.seconds:g} seconds"
    print(f"Plan: {method.title}, at most {limit}, for {guarantee}.")
    if has_memory and options["memory"] != "empty" and not isinstance(method, safegym.Episodes):
        print("The PID's memory is certified too. A budget covers that; other methods take up to four times the steps.")
    if not step[1]:
        print(
            f"One env makes {1 / (reset + step)[0]:,.0f} draws a second, and the vector env that is used "
            "makes far more."
        )
        return method
    print(
        f"Measured {(reset + step)[1] / (reset + step)[0]:,.0f} ticks a second; a reset takes "
        f"{reset[1]:.0f} and a step {step[1]:.0f}."
    )
    steps = steps or 100_000
    for name, (seconds, ticks) in (("draw", reset + step), (f"episode of {length} steps", reset / length + step)):
        hours = steps * seconds / len(makers) / 3600
        print(
            f"With a reset for each {name}, {steps:,} steps take {steps * ticks:,.0f} ticks: about {hours:.2f} hours."
        )
    print("--method episodes pays the second of these, and every other method the first.")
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
    asked = {"method": method, "memory": shared.memory_from(options), **shared.given(options, "seed", "run_dir")}
    certificate = safegym.certify(makers, policy, **asked)
    certificate.save(stem.with_suffix(".json"))
    print(f"\n{certificate}\n")
    with safegym.PACSafetyWrapper(makers[0](), policy, certificate=certificate) as env:
        yield env, stem


def episode(env, steps, start, seed):
    """The states along one episode, which drives on after an exit; their bounds; and whether those are certified."""
    states, records = zip(*roll_out(env, steps, start, seed, past_exit=True), strict=True)
    bounds = np.array([record["bound"] for record in records])
    return np.array(states), bounds, np.array([record["certified"] for record in records])


def print_coverage(certified):
    """How many of the rollouts' states had a certified bound in `info`."""
    print(f"\n{np.sum(certified):,} of {np.size(certified):,} states had a certified bound in info.")


def print_episode(states, bounds):
    """The first steps of an episode."""
    print("step  bound   state")
    for step, (state, bound) in enumerate(zip(states[:10], bounds, strict=False)):
        print(f"{step:>4}  {round_down(bound)}  {show_state(state)}")
