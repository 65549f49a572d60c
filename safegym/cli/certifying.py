"""The commands that sample: `certify` and `collect`."""

import json
from typing import Any

import click

import safegym
from safegym.certificate.result import Certificate
from safegym.cli import options as shared
from safegym.cli.options import Options
from safegym.environment.layers import env_attribute
from safegym.environment.making import make
from safegym.errors import ArgumentError
from safegym.helpers.files import check_writable
from safegym.helpers.validation import probability
from safegym.statistics.binomial import round_down

_DATA_ONLY = ("state_columns", "next_columns", "independent")
_ENV_ONLY = (
    "policy",
    "vecnormalize",
    "frame_stack",
    "stochastic",
    "states",
    "horizon",
    "workers",
    "scheduler",
    "run_dir",
    "copies",
    "budget",
)
_SHOWN_FIELDS = (
    "certified",
    "state_fraction",
    "confidence",
    "mean_bound",
    "n_states",
    "n_draws",
    "steps",
    "horizon",
    "seed",
    "details",
    "safe_set",
    "counterexamples",
    "least_safe_states",
    "provenance",
)


def _refuse(options: Options, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if options[name] is not None and options[name] is not False:
            raise ArgumentError(f"{shared.flag(name)} {reason}: leave it out.")


def _from_env(options: Options) -> Certificate:
    _refuse(options, _DATA_ONLY, "describes a --data file")
    makers = shared.env_makers(options)
    method = shared.method_from(options, shared.paper_settings_of(makers[0], options))
    policy, safe_set = shared.policy_from(options), shared.safe_set_from(options)
    with shared.running(options) as running:
        return safegym.certify(
            makers, policy, safe_set=safe_set, method=method, **shared.given(options, "states", "horizon"), **running
        )


def _from_data(options: Options) -> Certificate:
    _refuse(options, _ENV_ONLY, "has no effect on recorded data")
    safe_set, settings = shared.safe_set_from(options), None
    if options["env"]:
        with make(shared.env_makers(options)[0]) as env:
            safe_set, settings = safe_set or env_attribute(env, "safe_set"), env_attribute(env, "paper_settings")
    columns = {name: text.split(",") for name, text in shared.given(options, "state_columns", "next_columns").items()}
    method = shared.method_from(options, settings)
    return safegym.certify_data(
        options["data"],
        safe_set=safe_set,
        method=method,
        seed=options["seed"],
        independent=options["independent"],
        **columns,
    )


@click.command()
@click.argument("env", required=False)
@shared.policy_options
@shared.env_options
@shared.states_option
@shared.horizon_option
@click.option("--out", metavar="FILE", help="Where to save the certificate.")
@click.option("--require", type=float, metavar="P", help="Exit with 1 unless the mean bound reaches P.")
@shared.json_option
@click.option(
    "--data", metavar="FILE", help="Certify recorded transitions (CSV or NPZ). ENV then only lends its safe set."
)
@click.option("--state-columns", metavar="A,B", help="The CSV's state columns, if not named like x and next_x.")
@click.option("--next-columns", metavar="A,B", help="The CSV's next-state columns.")
@click.option("--independent", is_flag=True, help="Your word that rows which repeat or look ordered are independent.")
@shared.running_options
@shared.method_options
def certify(**options: Any) -> int:
    """Certify ENV: an id, module:Id or module:function.

    On a bundled env, a method of the paper takes the paper's settings for it.
    """
    if not options["env"] and not options["data"]:
        raise ArgumentError("Nothing to certify: name an env (see `safegym envs`), or give --data FILE.")
    required = None if options["require"] is None else probability("--require", options["require"])
    if options["out"] is not None:
        check_writable(options["out"], apart_from=(options["data"], options["policy"], options["vecnormalize"]))
    certificate = _from_data(options) if options["data"] else _from_env(options)
    data = certificate.to_dict()
    click.echo(
        json.dumps({**{name: data[name] for name in _SHOWN_FIELDS}, "summary": str(certificate)})
        if options["as_json"]
        else certificate
    )
    if options["out"] is not None:
        certificate.save(options["out"])
    if required is not None and certificate.mean_bound < required:
        click.echo(f"The mean bound {round_down(certificate.mean_bound)} is below the required {required}.", err=True)
        return 1
    return 0 if certificate.certified else 1


@click.command()
@click.argument("env")
@click.option("--out", metavar="FILE", required=True, help="A .csv or .npz file.")
@click.option("--n-states", type=int, default=10_000, show_default=True)
@click.option("--n-draws", type=int, default=1, show_default=True, help="Successors of each state.")
@shared.policy_options
@shared.env_options
@shared.states_option
@shared.horizon_option
@shared.running_options
def collect(**options: Any) -> None:
    """Record independent transitions of ENV for `certify --data`."""
    makers, policy, safe_set = (shared.env_makers(options), shared.policy_from(options), shared.safe_set_from(options))
    with shared.running(options) as running:
        sizes = shared.given(options, "n_states", "n_draws", "states", "horizon")
        safegym.collect(makers, policy, path=options["out"], safe_set=safe_set, **sizes, **running)
    click.echo(f"Wrote {options['n_states']:,} states x {options['n_draws']:,} draws to {options['out']}.")
