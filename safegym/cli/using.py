"""The commands that use a certificate: `rollout`, `audit` and `report`."""

import contextlib
import json
from pathlib import Path
from typing import Any

import click
import numpy as np

import safegym
from safegym.certificate.audits import load_audit
from safegym.certificate.result import Certificate
from safegym.cli import options as shared
from safegym.cli.options import Options
from safegym.environment.layers import env_attribute
from safegym.environment.making import make
from safegym.errors import ArgumentError
from safegym.helpers.files import check_writable, write_atomically
from safegym.helpers.validation import integer, show_state
from safegym.reporting.commands import env_arguments
from safegym.statistics.binomial import round_down
from safegym.wrappers.rollouts import roll_out


def _load(options: Options) -> Certificate:
    """The certificate. Where no env is named, `options` gets the one that it records."""
    certificate = safegym.load(options["certificate"], safe_set=shared.safe_set_from(options))
    recorded = certificate.provenance["env"]
    if options["env"] is None:
        # A file never chooses a module to import.
        if recorded is None or ":" in recorded["id"] or recorded["wrappers"] or recorded["id"] == recorded["class"]:
            raise ArgumentError(f"{options['certificate']} names no env that it could make: give ENV again.")
        options["env"], options["env_arg"] = (recorded["id"], (*env_arguments(certificate), *options["env_arg"]))
    if recorded and not certificate.provenance["default_policy"] and not options["policy"]:
        raise ArgumentError(f"{options['certificate']} holds no policy, only its fingerprint: give --policy again.")
    return certificate


def _start(text: str | None) -> Any:
    try:
        return None if text is None else np.array([float(value) for value in text.split(",")])
    except ValueError as error:
        raise ArgumentError(
            f"--state {text} is not understood: give numbers with commas, as in --state=-0.8,-0.5."
        ) from error


@click.command()
@click.argument("env", required=False)
@click.option("--certificate", metavar="FILE", help="A saved certificate. Without one, ENV is certified first.")
@click.option("--steps", type=int, default=10, show_default=True)
@click.option("--state", metavar="X,Y", help="Where to start. [default: where reset does]")
@shared.policy_options
@shared.env_options
@shared.states_option
@shared.horizon_option
@shared.seed_option
@shared.json_option
@shared.method_options
def rollout(**options: Any) -> int:
    """Run the policy in ENV, and show the certified bound at each step."""
    if options["env"] is None and options["certificate"] is None:
        raise ArgumentError("Nothing to run: name an env, or give --certificate FILE.")
    start, steps = _start(options["state"]), integer("--steps", options["steps"], 0)
    certificate = _load(options) if options["certificate"] else None
    safe_set = certificate.safe_set if certificate else shared.safe_set_from(options)
    maker = shared.env_makers(options)[0]
    policy = shared.policy_from(options)
    with contextlib.closing(make(maker)) as plain:
        env = safegym.PACSafetyWrapper(plain, policy, safe_set=safe_set, certificate=certificate)
        if start is not None:
            env.safe_set.contains([start])  # a wrong dimension is found before sampling
        if certificate is None:
            method = shared.method_from(options, env_attribute(env, "paper_settings"))
            certificate = env.certify(method, **shared.given(options, "states", "horizon", "seed"))
        moments = list(roll_out(env, steps, start, options["seed"]))
    if options["as_json"]:
        click.echo(
            json.dumps(
                [{"step": step, "state": state.tolist(), **record} for step, (state, record) in enumerate(moments)]
            )
        )
    else:
        click.echo(f"{certificate}\n\nstep  bound   state")
        for step, (state, record) in enumerate(moments):
            remarks = ("" if record["in_safe_set"] else "  left the safe set") + ("  ALARM" if record["alarm"] else "")
            click.echo(f"{step:>4}  {round_down(record['bound'])}  {show_state(state)}{remarks}")
    return 0 if certificate.certified else 1


@click.command()
@click.argument("certificate")
@click.argument("env", required=False)
@click.option("--n-states", type=int, default=500, show_default=True)
@click.option("--n-draws", type=int, default=200, show_default=True)
@click.option("--out", metavar="FILE", help="Where to save the audit, for `report --audit`.")
@shared.json_option
@shared.policy_options
@shared.env_options
@shared.states_option
@shared.running_options
def audit(**options: Any) -> int:
    """Measure fresh states against CERTIFICATE, in the env that it names or in ENV. Exits with 1 if it is refuted."""
    certificate = _load(options)
    if options["out"] is not None:
        check_writable(options["out"], apart_from=(options["certificate"], options["policy"], options["vecnormalize"]))
    makers, policy = shared.env_makers(options), shared.policy_from(options)
    with shared.running(options) as running:
        result = safegym.audit(
            certificate, makers, policy, **shared.given(options, "n_states", "n_draws", "states"), **running
        )
    figures = {name: getattr(result, name) for name in ("passed", "contradicted_share", "n_draws", "steps", "seed")}
    figures |= {
        "n_states": len(result.states),
        "mean_measured": result.measured.mean(),
        "mean_bound": result.bounds.mean(),
    }
    click.echo(json.dumps(figures) if options["as_json"] else result)
    if options["out"] is not None:
        result.save(options["out"])
    return 0 if result.passed else 1


@click.command()
@click.argument("certificate")
@click.option("--audit", "audit_file", metavar="FILE", help="An audit saved by `audit --out`.")
@click.option("--safe-set", metavar="MODULE:NAME", help="The certificate's Region, which no file can hold.")
@click.option("--out", metavar="FILE", help="[default: CERTIFICATE with .html]")
def report(**options: Any) -> None:
    """Write one self-contained HTML page about CERTIFICATE."""
    from safegym.reporting.page import report_page  # keeps Matplotlib out of the other commands

    certificate = safegym.load(options["certificate"], safe_set=shared.safe_set_from(options))
    result = load_audit(options["audit_file"], certificate) if options["audit_file"] else None
    out = options["out"] or Path(options["certificate"]).with_suffix(".html")
    check_writable(out, apart_from=(options["certificate"], options["audit_file"]))
    write_atomically(out, report_page(certificate, result).encode())
    click.echo(f"Wrote {out}.")
