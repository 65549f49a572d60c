"""The commands that use a certificate: `rollout`, `audit`, `report`, `replay` and `compare`."""

import contextlib
import json
from pathlib import Path
from typing import Any

import click
import numpy as np

import safegym
from safegym.certificates.audits import EpisodeAudit, load_audit
from safegym.certificates.base import Certificate
from safegym.certificates.commands import env_arguments
from safegym.cli import flags
from safegym.cli import options as shared
from safegym.cli.flags import text_option
from safegym.cli.options import Options
from safegym.cli.sampling_commands import DATA_ONLY, ENV_ONLY, certify_env, refuse
from safegym.errors import ArgumentError
from safegym.simulators.layers import env_attribute
from safegym.simulators.makers import make
from safegym.stats.rounding import round_down
from safegym.utils.files import check_writable
from safegym.utils.validation import integer, show_state
from safegym.wrappers.rollouts import roll_out


def _certificate_in(result: Any, file: str) -> Certificate:
    """The certificate that a file's result is or holds."""
    certificate = result if isinstance(result, Certificate) else result.certificate
    if certificate is None:
        raise ArgumentError(f"{file} is a study that certified nothing, so it holds no certificate to use.")
    return certificate


def _load(options: Options) -> Certificate:
    """The certificate. Where nothing names an env, `options` gets the one that it records."""
    result = safegym.load(options["certificate"], **shared.failure_from(options))
    certificate = _certificate_in(result, options["certificate"])
    _take_its_filter(result, options)
    _take_its_env(certificate, options)
    _take_its_ranges(certificate, options)
    return certificate


def _take_its_filter(result: Any, options: Options) -> None:
    if isinstance(result, safegym.Repair) and not options["repair"]:
        options["repair"] = options["certificate"]


def _take_its_ranges(certificate: Certificate, options: Options) -> None:
    options["vary"] = [f"{name}={low}:{high}" for name, (low, high) in certificate.provenance.get("ranges", {}).items()]


def _take_its_env(certificate: Certificate, options: Options) -> None:
    recorded = certificate.provenance["env"]
    needs_policy = recorded and not (certificate.provenance["default_policy"] or options["policy"] or options["repair"])
    from_agent = shared.names_an_agent(options) or (
        needs_policy and "agent" in certificate.provenance.get("origin", {})
    )
    if options["env"] is None and not from_agent:
        # A file never chooses a module to import.
        is_wrapped = recorded and any(wrapper["class"] != "Vary" for wrapper in recorded["wrappers"])
        if recorded is None or ":" in recorded["id"] or is_wrapped or recorded["id"] == recorded["class"]:
            raise ArgumentError(f"{options['certificate']} names no env that it could make: give ENV again.")
        options["env"], options["env_arg"] = recorded["id"], (*env_arguments(certificate), *options["env_arg"])
    if needs_policy:
        raise ArgumentError(f"{options['certificate']} holds no policy, only its fingerprint: give --policy again.")


def _print_moments(rows: list[tuple[Any, float, str]], first: int = 0) -> None:
    click.echo("step  bound   state")
    for step, (state, bound, remarks) in enumerate(rows[first:], first):
        click.echo(f"{step:>4}  {round_down(bound)}  {show_state(state)}{remarks}")


@click.command()
@click.argument("env", required=False)
@text_option("--certificate", "FILE", "A saved certificate.", "certify ENV first")
@text_option("--steps", "N", "The most steps to take. At least 0.", "10", type=int)
@text_option("--state", "X,Y", "The state to start at.", "where reset does")
@flags.policy_flags
@flags.question_flags
@flags.seed_flag
@flags.json_flag
@flags.method_flags
def rollout(**options: Any) -> int:
    """Run the policy in ENV, and show the certified bound at each step."""
    if not (options["env"] or options["certificate"] or options["policy"]):
        raise ArgumentError("Nothing to run: name an env, or give --certificate FILE.")
    start = None if options["state"] is None else np.array(shared.numbers_from(options["state"], "--state"))
    steps = integer("--steps", 10 if options["steps"] is None else options["steps"], 0)
    certificate = _load(options) if options["certificate"] else None
    (maker, *_), policy = shared.system_from(options)
    with contextlib.closing(make(maker)) as plain:
        safe_set = (
            certificate.safe_set if certificate else shared.safe_set_from(options) or env_attribute(plain, "safe_set")
        )
        if start is not None and safe_set and safe_set.dimension:
            safe_set.contains([start])  # a wrong dimension is found before sampling
        certificate = certificate or certify_env([maker], policy, options)
        moments = list(
            roll_out(safegym.PACSafetyWrapper(plain, policy, certificate=certificate), steps, start, options["seed"])
        )
    if options["as_json"]:
        click.echo(
            json.dumps(
                [{"step": step, "state": state.tolist(), **record} for step, (state, record) in enumerate(moments)]
            )
        )
    else:
        click.echo(f"{certificate}\n")
        _print_moments([(state, record["bound"], _remarks(record, certificate)) for state, record in moments])
    return 0 if certificate.certified else 1


def _remarks(record: Options, certificate: Certificate) -> str:
    failure = "  failed" if "unsafe" in certificate.provenance else "  left the safe set"
    remarks = {
        failure: not record["in_safe_set"],
        "  warning": record["warning"] and record["in_safe_set"],
        "  not covered": certificate._has_a_bound and not record["certified"],
        "  ALARM": record["alarm"],
    }
    return "".join(remark for remark, applies in remarks.items() if applies)


def _audit_an_env(options: Options) -> Any:
    refuse(options, DATA_ONLY, "describes a --data file")
    certificate = _load(options)
    sizes = shared.given(options, "n_states", "n_draws", "episodes", "independent")
    env, policy = shared.system_from(options)
    asked = {"states": shared.states_from(options), "memory": shared.memory_from(options)}
    with shared.running(options) as running:
        return safegym.audit(certificate, env, policy, **asked, **sizes, **running)


def _audit_a_log(options: Options) -> Any:
    refuse(options, (*ENV_ONLY, "n_states", "n_draws"), "has no effect on recorded data")
    certificate = _certificate_in(safegym.load(options["certificate"]), options["certificate"])
    settings = shared.given(options, "data", "where", "seed", "independent") | shared.layout_arguments(options)
    return safegym.audit(certificate, **shared.failure_from(options), **settings)


@click.command()
@click.argument("certificate")
@click.argument("env", required=False)
@text_option("--n-states", "N", "The fresh states. At least 1.", "500", type=int)
@text_option("--n-draws", "N", "The draws from each. From 1 to 10^6.", "200", type=int)
@text_option("--episodes", "N", "The fresh episodes, for a certificate from episodes. From 1 to 10^6.", "300", type=int)
@text_option("--out", "FILE", "Save the audit, for `report --audit`.", "not saved")
@flags.json_flag
@flags.policy_flags
@flags.failure_flags
@flags.env_flags
@flags.states_flag
@flags.data_flags
@flags.running_flags
def audit(**options: Any) -> int:
    """Test CERTIFICATE on fresh samples of its env or of ENV, or on a log. Exits with 1 unless it passes."""
    if options["out"] is not None:
        inputs = options["certificate"], options["policy"], options["vecnormalize"], options["data"]
        check_writable(options["out"], apart_from=inputs)
    result = _audit_a_log(options) if options["data"] else _audit_an_env(options)
    figures = {
        name: getattr(result, name)
        for name in (
            "passed",
            "inconclusive",
            "is_safer",
            "p_value",
            "detectable_rate",
            "contradicted_share",
            "steps",
            "seed",
        )
    }
    if isinstance(result, EpisodeAudit):
        figures |= {"n_episodes": len(result.failed), "n_failed": int(result.failed.sum())}
        figures |= {"measured": result.measured.tolist(), "bounds": result.bounds.tolist()}
    else:
        figures |= {"n_states": len(result.states), "n_draws": result.n_draws}
        figures |= {"mean_measured": result.measured.mean(), "mean_bound": result.bounds.mean()}
    click.echo(json.dumps(figures) if options["as_json"] else result)
    if options["out"] is not None:
        result.save(options["out"])
    return 0 if result.passed else 1


@click.command()
@click.argument("certificate")
@click.option("--audit", "audit_file", metavar="FILE", help="An audit saved by `audit --out`. [default: none]")
@text_option(
    "--safe-set", "MODULE:NAME", "The certificate's Region, which no file can hold.", "a page with no map of it"
)
@text_option(
    "--out", "FILE", "Where to write it. A .md gets Markdown, and an .xml JUnit XML.", "CERTIFICATE with .html"
)
def report(**options: Any) -> None:
    """Write one self-contained HTML page about CERTIFICATE, which may also be the result of a study."""
    from safegym.report.files import write_report  # keeps Matplotlib out of the other commands

    file, audit_file = options["certificate"], options["audit_file"]
    result = safegym.load(file, safe_set=shared.safe_set_from(options))
    if audit_file and not isinstance(result, Certificate):
        raise ArgumentError(f"{file} is no plain certificate, so its page has no place for --audit. Leave that out.")
    out = options["out"] or Path(options["certificate"]).with_suffix(".html")
    check_writable(out, apart_from=(options["certificate"], options["audit_file"]))
    write_report(out, result, audit=load_audit(audit_file, result) if audit_file else None, saved_as=file)
    click.echo(f"Wrote {out}.")


@click.command()
@click.argument("certificate")
@click.argument("env", required=False)
@text_option("--failure", "N", "Which of the certificate's failed episodes to run. From 0 to 199.", "0", type=int)
@text_option("--kind", "NAME", "Count only the failures of this kind.", "all failures")
@text_option("--worst", "MEASURE", "Run the episode with the lowest value of this measure.", "a failure")
@text_option("--best", "MEASURE", "Run the episode with the highest value of this measure.", "a failure")
@text_option("--video", "FILE", "Write a GIF with the live bound drawn on it.", "no video")
@flags.json_flag
@flags.policy_flags
@flags.failure_flags
@flags.env_flags
def replay(**options: Any) -> int:
    """Run a failed episode of CERTIFICATE again, in the env that it names or in ENV. Exits with 1 if it is safe now."""
    replayed = safegym.load(options["certificate"], **shared.failure_from(options))
    certificate = replayed.summary().certificate
    which = shared.given(options, "failure", "kind", "worst", "best", "video")
    if options["video"] is not None:
        check_writable(
            options["video"], apart_from=(options["certificate"], options["policy"], options["vecnormalize"])
        )
    if certificate.provenance.get("route", "batched") == "batched" and not options["env"]:  # a log, or a batched env
        result = safegym.replay(replayed, **which)
    else:
        _take_its_filter(replayed, options)
        _take_its_env(certificate, options)
        if not isinstance(replayed, safegym.Envelope):  # its failures run at their own parameters
            _take_its_ranges(certificate, options)
        (maker, *_), policy = shared.system_from(options)
        result = safegym.replay(replayed, maker, policy, **which)
    if options["as_json"]:
        figures = {"failed": result.failed, "states": result.states.tolist(), "bounds": result.bounds.tolist()}
        click.echo(json.dumps(figures | {"value": result.value, "stored": result.stored}))
    elif isinstance(replayed, safegym.Envelope) or result.stored:  # an envelope has no bound for these states
        click.echo(result)
    else:
        click.echo(f"{result}\n")
        rows = [(state, bound, "") for state, bound in zip(result.states, result.bounds, strict=True)]
        _print_moments(rows, max(0, len(rows) - certificate.horizon - 6))
    return 0 if result.failed or result.value is not None else 1


@click.command()
@click.argument("a")
@click.argument("b")
@flags.margin_flag
@flags.json_flag
def compare(a: str, b: str, margin: float | None, as_json: bool) -> int:
    """Bound the difference in episode safety between the certificates A and B. --margin gates A against B."""
    result = safegym.compare(*(_certificate_in(safegym.load(file), file) for file in (a, b)), margin=margin)
    names = ("difference", "safer", "confidence", "more_episodes", "within_margin")
    figures = {name: getattr(result, name) for name in names}
    click.echo(json.dumps(figures | {"summary": str(result)}) if as_json else result)
    return 1 if result.within_margin is False else 0
