"""What the commands do with a result: saving it, and writing its report."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from safegym.certificates.base import Certificate
from safegym.cli import options as shared
from safegym.cli.options import Options
from safegym.problem.provenance import Provenance
from safegym.report.replay import failure_frames
from safegym.utils.files import check_writable
from safegym.utils.spreadsheets import write_table

C = TypeVar("C", bound=Certificate)

INTERRUPTED = 130

_REPEATED = (
    "env",
    "data",
    "safe_set",
    "unsafe",
    "success",
    "features",
    "states",
    "require",
    "copies",
    "candidate",
    "repair",
)


def check_targets(options: Options, *inputs: Any) -> None:
    """Refuse a `--out`, a `--report` or a `--table` that cannot be written, before any step is spent."""
    targets = shared.given(options, "out", "report", "table")
    for name, target in targets.items():
        others = [other for other_name, other in targets.items() if other_name != name]
        check_writable(target, apart_from=(*inputs, options["vecnormalize"], options.get("repair"), *others))


def with_origin(certificate: C, options: Options) -> C:
    """The certificate with the names of the user's files and functions, for the command that repeats it."""
    origin = shared.given(options, *_REPEATED) | {"env_arg": options["env_arg"], "server": options["server"]}
    if not {"agent", "policy"} & set(certificate.provenance.get("origin", ())):
        origin |= shared.given(options, "policy")
    provenance: Provenance = {
        **certificate.provenance,
        "origin": {**certificate.provenance.get("origin", {}), **origin},
    }
    return dataclasses.replace(certificate, provenance=provenance)


def frames_of(certificate: Certificate, options: Options) -> Sequence[tuple[int, Any]]:
    """A few frames of its first failure, in the env that the options name."""
    if options.get("data") or not certificate.failures:
        return []
    (maker, *_), policy = shared.system_from(options)
    return failure_frames(certificate, maker, policy)


def write(
    result: Any, options: Options, frames: Callable[[], Sequence[tuple[int, Any]]], missed: str | None = None
) -> None:
    """Follow `--out`, `--table` and `--report`, and say why a requirement was `missed`."""
    if options["out"] is not None:
        result.save(options["out"])
    if options.get("table") is not None:
        write_table(options["table"], result.summary().certificate.episodes)
    if options["report"] is not None:
        from safegym.report.files import write_report  # keeps Matplotlib out of other runs

        write_report(options["report"], result, frames=frames, saved_as=options["out"], missed=missed)
        click.echo(f"Wrote {options['report']}.", err=True)
    if missed:
        click.echo(missed, err=True)
