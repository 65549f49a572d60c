"""The commands of the studies: `choose`, `envelope`, `safe-starts` and `repair`."""

import dataclasses
import functools
import json
import os
from typing import Any

import click

import safegym
from safegym.cli import flags, results
from safegym.cli import options as shared
from safegym.cli.flags import text_option
from safegym.cli.options import Options
from safegym.cli.sampling_commands import DATA_ONLY, ENV_ONLY, refuse
from safegym.errors import ArgumentError
from safegym.report.replay import failure_frames
from safegym.studies.choose.checkpoints import named_policies
from safegym.studies.result import StudyResult
from safegym.studies.systems import LazySystem

_confidence_flag = text_option("--confidence", "P", flags.SETTINGS["confidence"], "0.99", type=float)


def _print(result: StudyResult, options: Options, **more: Any) -> None:
    hidden = ("points", "failed", "overridden", "filter", *result._certificates)
    fields = {name: value for name, value in result.to_dict().items() if name not in hidden}
    click.echo(json.dumps(fields | more | {"summary": str(result)}) if options["as_json"] else result)


def _policies(options: Options) -> dict[str, Any]:
    """The policies by name. A first argument that is a folder moves there, and leaves ENV to the second."""
    given, places = list(options["policy"]), list(options["places"])
    folders = [place for place in places if os.path.isdir(place)]
    envs = [place for place in places if place not in folders]
    if len(envs) > 1 or len(folders) > 1 or not (folders or given):
        raise ArgumentError("Give a FOLDER of checkpoints, with ENV unless it is RL Zoo's; or ENV and each --policy.")
    options["env"] = next(iter(envs), None)
    if folders or (len(given) == 1 and os.path.isdir(given[0])):
        inside = named_policies(folders[0] if folders else given.pop())
        return named_policies([*map(os.fspath, inside.values()), *given])
    named = named_policies(given)
    return {policy if shared.is_importable(policy) else name: policy for name, policy in named.items()}


def _choose_by_running(options: Options) -> tuple[safegym.Choice, Options]:
    """The choice, and the options that name its winner."""
    refuse(options, DATA_ONLY, "describes a --data file")
    policies = _policies(options)
    results.check_targets(options, *policies.values())
    systems = {
        name: LazySystem(policy, functools.partial(shared.system_from, options | {"policy": policy}))
        for name, policy in policies.items()
    }
    is_zoo = any(shared.names_an_agent(options | {"policy": policy}) for policy in policies.values())
    env = shared.env_makers(options)[0] if options["env"] and not (options["server"] or is_zoo) else None
    settings = shared.given(options, "confidence", "budget", "episodes", "seconds", "require", "candidate", "margin")
    with shared.running(options) as running:
        choice = safegym.choose(env, systems, **settings, **shared.question_from(options), **running)
    return choice, options | {"policy": policies[choice.best]}


def _choose_in_a_log(options: Options) -> safegym.Choice:
    if not (options["data"] and options["by"]):
        raise ArgumentError("--data and --by go together: give a log, and the column that names each episode's policy.")
    refuse(options, ENV_ONLY, "has no effect on recorded data")
    results.check_targets(options, options["data"])
    options["env"] = next(iter(options["places"]), None)
    settings = shared.given(
        options, "confidence", "require", "candidate", "margin", "where", "horizon", "seed", "independent"
    )
    failure, _ = shared.log_failure_from(options)
    return safegym.choose_data(
        options["data"], options["by"], **failure, **settings, **shared.layout_arguments(options)
    )


@click.command(cls=flags.Grouped)
@click.argument("places", metavar="[FOLDER] [ENV]", nargs=-1)
@text_option("--policy", "PATH", "One policy, as for certify. Repeat it for each.", "those in FOLDER", multiple=True)
@flags.model_flags
@flags.question_flags
@flags.vary_flag
@text_option("--budget", "N", "The most simulator steps over all policies. From 1 to 10^10.", "1,000,000", type=int)
@text_option("--episodes", "N", "The most episodes over all policies. From 1 to 10^8.", "no limit", type=int)
@text_option("--seconds", "X", "The most time over all policies. Above 0.", "no limit", type=float)
@_confidence_flag
@text_option("--require", "P", "Exit with 1 unless some policy is this safe. Between 0 and 1.", "none", type=float)
@text_option("--candidate", "NAME", "Exit with 1 if this policy is shown to be less safe; see also --margin.", "none")
@flags.margin_flag
@flags.output_flags
@flags.table_flag
@flags.data_flags
@text_option("--by", "COLUMN", "The column of --data whose groups are the policies.", "none")
@flags.running_flags
def choose(**options: Any) -> int:
    """Find the safest of some policies, with a bound that holds although it was picked.

    \b
    safegym choose logs/ppo/LunarLander-v3_1 --report choice.html
    safegym choose checkpoints CartPole-v1
    safegym choose Hopper-v5 --policy old.zip --policy new.zip --candidate new
    safegym choose --data trials.csv --by policy --unsafe crashed
    """
    if options["data"] or options["by"]:
        choice, winner = _choose_in_a_log(options), options
    else:
        choice, winner = _choose_by_running(options)
    choice = dataclasses.replace(choice, certificate=results.with_origin(choice.certificate, winner))
    _print(choice, options, episode_safety=choice.certificate.episode_safety, requirement=choice.requirement)
    missed = None
    if choice.candidate in choice.unusable:
        missed = f"The candidate {choice.candidate} could not be loaded."
    elif choice.within_margin is False:
        missed = f"The candidate {choice.candidate} is not shown to be within the margin."
    elif choice.margin is None and choice.candidate not in (None, *choice.contenders):
        missed = f"The candidate {choice.candidate} is shown to be less safe."
    results.write(choice, options, functools.partial(results.frames_of, choice.certificate, winner), missed)
    if choice.interrupted:
        return results.INTERRUPTED
    return int(bool(missed) or choice.requirement not in (None, "met"))


@click.command(cls=flags.Grouped)
@click.argument("env", required=False)
@flags.policy_flags
@flags.vary_flag
@text_option(
    "--nominal", "NAME=X", "A value that the box must hold. Repeat it for more.", "the env's own", multiple=True
)
@text_option("--require", "P", "The chance of a safe episode over the box. Between 0 and 1.", "0.95", type=float)
@text_option("--budget", "N", "The most simulator steps to spend. From 1 to 10^10.", "400,000", type=int)
@_confidence_flag
@flags.question_flags
@flags.output_flags
@flags.running_flags
def envelope(**options: Any) -> int:
    """Find and certify ranges of parameters over which a policy is safe. Exits with 1 if there are none.

    \b
    safegym envelope CartPole-v1 --policy model.zip --vary length=0.1:3 --vary action_noise=0:0.6
    """
    ranges = shared.ranges_from(options["vary"], "--vary")
    if not ranges:
        raise ArgumentError("Nothing varies: give --vary NAME=LOW:HIGH, as in --vary action_noise=0:0.5.")
    nominal = {name: low for name, (low, _) in shared.ranges_from(options["nominal"], "--nominal").items()}
    results.check_targets(options, options["policy"])
    (maker, *others), policy = shared.system_from(options | {"vary": ()})
    if others:
        raise ArgumentError("An envelope runs on one server. Give --server once.")
    settings = shared.given(options, "require", "budget", "confidence") | shared.question_from(options)
    with shared.running(options) as running:
        found = safegym.envelope(maker, policy, ranges, nominal=nominal, **settings, **running)
    found = found._with_certificates(lambda certificate: results.with_origin(certificate, options))
    _print(found, options, episode_safety=found.certificate and found.certificate.episode_safety)
    results.write(found, options, functools.partial(failure_frames, found, maker, policy))
    return results.INTERRUPTED if found.interrupted else int(found.ranges is None)


@click.command("safe-starts", cls=flags.Grouped)
@click.argument("env", required=False)
@flags.policy_flags
@text_option("--require", "P", "The chance of a safe episode over the set. Between 0 and 1.", "0.95", type=float)
@text_option(
    "--horizon", "N", "The steps for which an episode must stay safe. From 1 to 100,000.", "all of them", type=int
)
@text_option("--budget", "N", "The most simulator steps to spend. From 1 to 10^10.", "400,000", type=int)
@_confidence_flag
@flags.failure_flags
@flags.endings_flag
@flags.env_flags
@flags.states_flag
@flags.vary_flag
@flags.output_flags
@flags.running_flags
def safe_starts(**options: Any) -> int:
    """Find and certify a set of starts from which a policy stays safe. Exits with 1 if there is none.

    \b
    safegym safe-starts safegym/CarFollowing-v0 --horizon 100 --report starts.html
    """
    results.check_targets(options, options["policy"])
    makers, policy = shared.system_from(options)
    settings = shared.given(options, "require", "budget", "confidence") | shared.question_from(options)
    with shared.running(options) as running:
        found = safegym.safe_starts(makers if len(makers) > 1 else makers[0], policy, **settings, **running)
    found = found._with_certificates(lambda certificate: results.with_origin(certificate, options))
    _print(found, options, episode_safety=found.certificate and found.certificate.episode_safety)
    results.write(found, options, functools.partial(failure_frames, found, makers[0], policy))
    return results.INTERRUPTED if found.interrupted else int(found.certificate is None)


@click.command(cls=flags.Grouped)
@click.argument("env", required=False)
@flags.original_policy_flags
@text_option("--return-loss", "X", "The share of the mean return that may be given up. At least 0.", "0.1", type=float)
@text_option("--budget", "N", "The most simulator steps to spend. From 1 to 10^10.", "800,000", type=int)
@text_option("--episodes", "N", "The most episodes to run. From 1 to 10^8.", "no limit", type=int)
@text_option("--seconds", "X", "The most time to spend. Above 0.", "no limit", type=float)
@_confidence_flag
@text_option("--require", "P", "Exit with 0 only if the result is this safe. Between 0 and 1.", "none", type=float)
@flags.question_flags
@flags.vary_flag
@flags.output_flags
@text_option("--table", "FILE", "Write a CSV file with a row for each episode of the returned policy.", "none")
@flags.running_flags
def repair(**options: Any) -> int:
    """Learn a filter that makes a policy safer, on a simulator. Exits with 1 unless one is shown to.

    \b
    safegym repair --policy logs/a2c/LunarLander-v2_1 --out repair.json --report repair.html
    safegym certify --policy logs/a2c/LunarLander-v2_1 --repair repair.json
    """
    results.check_targets(options, options["policy"])
    makers, policy = shared.system_from(options)
    settings = shared.given(options, "return_loss", "budget", "episodes", "seconds", "confidence", "require")
    with shared.running(options) as running:
        env = makers if len(makers) > 1 else makers[0]
        found = safegym.repair(env, policy, **settings, **shared.question_from(options), **running)
    found = found._with_certificates(lambda certificate: results.with_origin(certificate, options))
    bounds = {"episode_safety": found.certificate.episode_safety, "before": found.before.episode_safety}
    _print(found, options, improved=found.improved, **bounds)
    results.write(found, options, functools.partial(failure_frames, found, makers[0], found.policy))
    return results.INTERRUPTED if found.interrupted else int(not found.summary().passed)
