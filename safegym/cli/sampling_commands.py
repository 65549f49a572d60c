"""The commands that sample: `certify` and `collect`."""

import dataclasses
import json
from typing import Any

import click

import safegym
from safegym.certificates.base import Certificate
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.cli import flags, results
from safegym.cli import options as shared
from safegym.cli.flags import text_option
from safegym.cli.options import Options
from safegym.errors import ArgumentError
from safegym.simulators.makers import EnvMaker
from safegym.utils.validation import probability

DATA_ONLY = ("where", "state_columns", "next_columns", "episode_column", "rows", "time_limit")
ENV_ONLY = (
    "policy",
    "vecnormalize",
    "frame_stack",
    "stochastic",
    "repair",
    "states",
    "memory",
    "features",
    "vary",
    "budget",
    "episodes",
    "seconds",
    "workers",
    "scheduler",
    "run_dir",
    "copies",
    "timeout",
)
_HIDDEN_FIELDS = ("bound", "sample_states")
_EPISODE_FIELDS = (
    "episode_safety",
    "n_episodes",
    "n_failed",
    "n_unknown",
    "requirement",
    "more_episodes",
    "failures",
    "kinds",
    "risky_starts",
    "bands",
    "warning",
)


def refuse(options: Options, names: tuple[str, ...], reason: str) -> None:
    """Refuse the first of these flags that is given."""
    for name in names:
        if options.get(name) not in (None, ()) and options[name] is not False:
            raise ArgumentError(f"{flags.flag(name)} {reason}: leave it out.")


def certify_env(makers: list[EnvMaker], policy: object, options: Options) -> Certificate:
    """`safegym.certify` with these flags. The certificate names the settings that came from the paper."""
    method = shared.MethodFromFlags(options)
    with shared.running(options) as running:
        certificate = safegym.certify(makers, policy, method=method, **shared.question_from(options), **running)
    if not method.from_the_paper:
        return certificate
    origin = {**certificate.provenance.get("origin", {}), "paper_settings": method.from_the_paper}
    return dataclasses.replace(certificate, provenance={**certificate.provenance, "origin": origin})


def _certify_data(options: Options) -> Certificate:
    refuse(options, ENV_ONLY, "has no effect on recorded data")
    failure, paper_settings = shared.log_failure_from(options)
    return safegym.certify_data(
        options["data"],
        method=shared.MethodFromFlags(options, paper_settings),
        **failure,
        **shared.layout_arguments(options),
        **shared.given(options, "where", "horizon", "seed", "independent"),
    )


def _as_json(certificate: Certificate) -> str:
    shown = {name: value for name, value in certificate.to_dict().items() if name not in _HIDDEN_FIELDS}
    shown["details"] = {name: value for name, value in shown["details"].items() if name != "episode_table"}
    shown["measures"] = certificate.details.get("measures", {})
    if filled := shown.get("filled_memory"):
        shown["filled_memory"] = {name: value for name, value in filled.items() if name not in _HIDDEN_FIELDS}
    return json.dumps(
        shown | {name: getattr(certificate, name, None) for name in _EPISODE_FIELDS} | {"summary": str(certificate)}
    )


@click.command(cls=flags.Grouped)
@click.argument("env", required=False)
@flags.policy_flags
@flags.question_flags
@flags.vary_flag
@text_option(
    "--require",
    "P",
    "Exit with 1 unless an episode is certified safe with probability P; for other methods, unless the mean bound "
    "and the share of safe draws reach P. Between 0 and 1.",
    "no requirement",
    type=float,
)
@flags.output_flags
@flags.table_flag
@flags.data_flags
@flags.running_flags
@flags.method_flags
def certify(**options: Any) -> int:
    """Certify a policy in ENV, which is an id, module:Id or module:function; or certify a log.

    \b
    safegym certify --policy logs/a2c/LunarLander-v2_1 --report lander.html
    safegym certify HalfCheetah-v5 --policy model.zip --unsafe 'info.x_velocity > 3'
    safegym certify --data drives.csv --safe-set gap=5:

    On a bundled env, a method of the paper takes the paper's settings for it.
    """
    if not (options["env"] or options["data"] or options["policy"]):
        raise ArgumentError(
            "Nothing to certify: name an env (see `safegym envs`), or give --policy FOLDER or --data FILE."
        )
    required = None if options["require"] is None else probability("--require", options["require"])
    results.check_targets(options, options["data"], options["policy"])
    if options["table"] is not None and shared.method_name(options) not in (None, "episodes"):
        raise ArgumentError(f"--table lists episodes, and --method {options['method']} runs none. Leave one out.")
    if options["data"]:
        certificate = _certify_data(options)
    else:
        refuse(options, DATA_ONLY, "describes a --data file")
        certificate = certify_env(*shared.system_from(options), options)
    certificate = results.with_origin(certificate, options)
    click.echo(_as_json(certificate) if options["as_json"] else certificate)
    missed = None if required is None else certificate._why_not(required)
    results.write(certificate, options, lambda: results.frames_of(certificate, options), missed)
    if isinstance(certificate, EpisodeCertificate) and certificate.stopped_by == "interrupt":
        return results.INTERRUPTED
    return int(bool(missed) or not certificate.certified)


@click.command()
@click.argument("env", required=False)
@click.option("--out", metavar="FILE", required=True, help="The .csv or .npz file to write.")
@text_option("--episodes", "N", "Record this many whole episodes. From 1 to 10^8.", "record transitions", type=int)
@text_option("--n-states", "N", "The states to record transitions of. At least 1.", "10,000", type=int)
@text_option("--n-draws", "N", "The successors of each state. From 1 to 10^6.", "1", type=int)
@flags.policy_flags
@flags.question_flags
@flags.running_flags
def collect(**options: Any) -> None:
    """Record whole episodes of ENV, or independent transitions, for `certify --data`."""
    sizes = shared.given(options, "episodes", "n_states", "n_draws")
    if "episodes" not in sizes:
        sizes = {"n_states": 10_000, "n_draws": 1} | sizes
    env, policy = shared.system_from(options)
    with shared.running(options) as running:
        safegym.collect(env, policy, path=options["out"], **sizes, **shared.question_from(options), **running)
    what = (
        f"{sizes['episodes']:,} episodes"
        if "episodes" in sizes
        else f"{sizes['n_states']:,} states x {sizes['n_draws']:,} draws"
    )
    click.echo(f"Wrote {what} to {options['out']}.")
