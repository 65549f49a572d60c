"""A certificate as one HTML page that needs no other file."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates import phrases
from safegym.certificates.audits import Audit
from safegym.certificates.base import Certificate
from safegym.certificates.kinds import EpisodeCertificate, StateCertificate
from safegym.certificates.sentence import sample_size
from safegym.problem.names import listed
from safegym.report import episode_page, markup, state_page
from safegym.report.commands import PLACEHOLDERS, repeat_command
from safegym.report.markup import Markup, bullets, facts, tag
from safegym.storage.documents import checksum

GOOD = 0.95
POOR = 0.9

_RENAMED = {"episode_steps": "most steps allowed"}

LIMITS = [
    "It is about the simulator or the data that was sampled, and no real system that differs from it.",
    "It is about this policy and these wrappers. Any change, further training included, voids it.",
    "It is statistical. The confidence is the chance that sampling was not misleading, in one run. "
    "Running until one passes weakens it.",
]


def _pairs(settings: Mapping[str, Any]) -> str:
    """Some recorded settings in words, without the private ones."""
    public = {key: value for key, value in settings.items() if not any(part.startswith("_") for part in key.split("."))}
    shown = {key.rstrip("=!"): value for key, value in public.items() if not isinstance(value, Mapping | None)}
    return listed([f"{key} = {value}" for key, value in shown.items() if "<" not in key])


def parts_of(certificate: Certificate) -> Any:
    """The module that has the parts of its kind."""
    return episode_page if isinstance(certificate, EpisodeCertificate) else state_page


def mood_of(certificate: Certificate) -> str:
    """The colour of its verdict."""
    least, most, doubted = parts_of(certificate).safety(certificate)
    if most < POOR or certificate.requirement == "missed":
        return "bad"
    return "good" if least >= GOOD and certificate.certified and not doubted else "doubt"


def opening(certificate: Certificate, audit: Audit | None = None) -> list[Markup]:
    """The guarantee, what a failure is, and all that a reader must know beside them."""
    parts, mood, warning = parts_of(certificate), mood_of(certificate), []
    if audit is not None and audit.refuted and not audit.is_safer:
        warning = [tag("p", "The audit below refutes this certificate. Do not rely on it.", class_="verdict bad")]
        mood = "bad"
    elif audit is not None and not audit.agrees and not audit.is_safer:
        warning = [tag("p", "The audit below measured a rate outside this certificate's.", class_="verdict doubt")]
        mood = "doubt" if mood == "good" else mood
    colours = (
        f"Green means at least {GOOD:.0%} with no doubt, red surely below {POOR:.0%} or a missed requirement, and "
        "amber anything else. Your own threshold may differ."
    )
    return [
        *warning,
        markup.verdict(parts.headline(certificate, POOR), parts.statements(certificate), mood),
        tag("p", colours, class_="aside"),
        facts({"Failure": phrases.failure(certificate), "State": listed(phrases.shown_names(certificate))}),
        bullets(parts.cautions(certificate)),
    ]


def _audit(audit: Audit | None) -> list[Markup]:
    if audit is None:
        return [tag("p", "None was given. The command `safegym audit` tests the bound against fresh samples.")]
    verdict, *findings = str(audit).splitlines()
    if audit.refuted and not audit.is_safer:
        mood = "bad"
    else:
        mood = "good" if audit.passed and audit.agrees else "doubt"
    return [tag("p", verdict, class_=f"verdict {mood}"), bullets(findings)]


def repetition(certificate: Certificate, command: str | None = None) -> list[Markup]:
    """The command that repeats the run, and what the run was made with."""
    record, command = certificate.provenance, command or repeat_command(certificate)
    found: dict[str, object] = {"Method": f"{record['method']['title']}: {_pairs(record['method']['settings'])}"}
    if record["env"]:
        wrappers = (f"{wrapper['class']} ({_pairs(wrapper['settings'])})" for wrapper in record["env"]["wrappers"])
        found |= {
            "Env": record["env"]["id"],
            "Env settings": _pairs(record["env"]["settings"]),
            "Wrappers, outermost first": "; ".join(wrappers) or "none",
            "Policy": f"{record['policy']['name']}, fingerprint {record['policy']['fingerprint']}",
            "Checks": bullets(record["checks"]),
        }
    found |= {
        "States": _pairs({_RENAMED.get(key, key): value for key, value in record["states"].items()}),
        "Horizon": certificate.horizon,
        "Seed": certificate.seed,
        "Samples": sample_size(certificate),
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
        "Certificate's checksum": checksum(certificate.to_dict()),
    }
    has_placeholders = any(word in command for word in PLACEHOLDERS)
    remark = [tag("p", "Words in capitals stand for your own code and files.")] if has_placeholders else []
    return [tag("pre", command), *remark, facts(found)]


def limits(certificate: Certificate) -> list[Markup]:
    """What the certificate does not say."""
    if isinstance(certificate, StateCertificate) and not certificate.certified:
        return [tag("p", "A refusal is no proof of danger. These samples did not support what was asked.")]
    return [bullets([*parts_of(certificate).limits(certificate), *LIMITS])]


def dated(certificate: Certificate) -> str:
    """When the samples were drawn, if the file says."""
    date = certificate.provenance.get("date")
    return f"Sampled on {date}." if date else f"This page was written on {datetime.date.today().isoformat()}."


def report_page(certificate: Certificate, audit: Audit | None = None, frames: Sequence[Markup] = ()) -> str:
    """The page, with its pictures and style inside it. `frames` show a failure."""
    sections = parts_of(certificate).sections(certificate) | {
        "One failure, step by step": frames,
        "What it does not say": limits(certificate),
        "Audit": _audit(audit),
        "To repeat the run": repetition(certificate),
    }
    title = "Safety report" if certificate._has_a_bound else "Not certified"
    subject = phrases.subject(certificate)
    first = [tag("p", f"For {subject}. {dated(certificate)}"), *opening(certificate, audit)]
    return markup.page(title, subject, first, sections)
