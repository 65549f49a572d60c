"""A certificate as one HTML page that needs no other file. Only `_tag` makes markup, and it escapes all text."""

import base64
import html
import importlib.resources
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from safegym.certificate import sentence as text
from safegym.certificate.audits import Audit
from safegym.certificate.result import Certificate
from safegym.helpers.documents import checksum
from safegym.reporting.commands import repeat_command
from safegym.reporting.plot import plot_bound
from safegym.statistics.binomial import percent, round_down

_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class _Markup(str):
    """Text that is HTML already."""


def _tag(name: str, /, *children: object, **attributes: str) -> _Markup:
    opening = name + "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    inner = "".join(child if isinstance(child, _Markup) else html.escape(str(child)) for child in children)
    return _Markup(f"<{opening}>{inner}</{name}>\n" if children else f"<{opening}>\n")


def _list(items: Iterable[str]) -> _Markup:
    return _tag("ul", *(_tag("li", item) for item in items))


def _facts(facts: Mapping[str, object]) -> _Markup:
    return _tag("table", *(_tag("tr", _tag("th", key, scope="row"), _tag("td", value)) for key, value in facts.items()))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> _Markup:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", name, scope="col") for name in header)), *body)


def _pairs(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key.rstrip('=')} = {value}" for key, value in settings.items() if value is not None) or "none"


def _guarantee(certificate: Certificate, audit: Audit | None) -> list[_Markup]:
    mood = "bad" if not certificate.certified else "good" if certificate.mean_bound >= 0.5 else "doubt"
    parts = [_tag("p", text.guarantee(certificate), class_=f"verdict {mood}")]
    if audit and not audit.passed:
        parts.insert(0, _tag("p", "The audit below refutes this certificate. Do not rely on it.", class_="verdict bad"))
    facts = {"Safe set": str(certificate.safe_set), "State": ", ".join(certificate.state_names)}
    if certificate.certified:
        facts |= {"Mean bound": round_down(certificate.mean_bound), "Exits seen": text.exits(certificate)}
    cautions = text.cautions(certificate)
    return [*parts, _facts(facts), *([_list(cautions)] if cautions else [])]


def _limits(certificate: Certificate) -> list[_Markup]:
    if not certificate.certified:
        return [_tag("p", "A refusal is no proof of danger. These samples did not support what was asked.")]
    steps = "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"
    return [
        _list(
            [
                f"It covers {percent(certificate.state_fraction)} of the {text.distribution(certificate)}. It does not "
                "say which states are the rest. There the bound may be wrong, and a policy may spend its time there.",
                f"It is about {steps}. Bounds cannot be multiplied along a trajectory to cover a whole episode.",
                "It is about the simulator or the data that was sampled, and no real system that differs from it.",
                "It is about this policy and these wrappers. Any change, further training included, voids it.",
                "It is statistical. The confidence is the chance that sampling was not misleading, in one run. "
                "Running until one passes weakens it.",
            ]
        )
    ]


def _map(certificate: Certificate) -> list[_Markup]:
    if not certificate.safe_set.can_evaluate:
        return [_tag("p", "The map needs the safe set's function. Run safegym report with --safe-set MODULE:NAME.")]
    image = io.BytesIO()
    figure: Any = plot_bound(certificate, Figure).figure
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return [_tag("img", src=source, alt="The certified bound over the safe set")]


def _least_safe(certificate: Certificate) -> list[_Markup]:
    if len(certificate.least_safe_states):
        return [_table(["State", "Bound"], text.least_safe(certificate))]
    return [_tag("p", "All states have the same bound." if certificate.certified else text.exits(certificate))]


def _audit(audit: Audit | None) -> list[_Markup]:
    if audit is None:
        return [_tag("p", "None was given. The command safegym audit tests the bound against fresh samples.")]
    verdict, *findings = str(audit).splitlines()
    return [_tag("p", verdict, class_=f"verdict {'good' if audit.passed else 'bad'}"), _list(findings)]


def _repetition(certificate: Certificate) -> list[_Markup]:
    record, command = certificate.provenance, repeat_command(certificate)
    facts: dict[str, object] = {"Method": f"{record['method']['title']}: {_pairs(record['method']['settings'])}"}
    if record["env"]:
        wrappers = (f"{wrapper['class']} ({_pairs(wrapper['settings'])})" for wrapper in record["env"]["wrappers"])
        facts |= {
            "Env": record["env"]["id"],
            "Env settings": _pairs({key.rstrip("="): value for key, value in record["env"]["settings"].items()}),
            "Wrappers, outermost first": "; ".join(wrappers) or "none",
            "Policy": f"{record['policy']['name']}, fingerprint {record['policy']['fingerprint']}",
            "Checks": _list(record["checks"]),
        }
    facts |= {
        "States": _pairs(record["states"]),
        "Horizon": certificate.horizon,
        "Seed": certificate.seed,
        "Samples": text.sample_size(certificate),
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
        "Certificate's checksum": checksum(certificate.to_dict()),
    }
    placeholders = any(word in command for word in ("MODULE:", "POLICY", "FUNCTION"))
    remark = [_tag("p", "Words in capitals stand for your own code and files.")] if placeholders else []
    return [_tag("pre", command), *remark, _facts(facts)]


def report_page(certificate: Certificate, audit: Audit | None = None) -> str:
    """The page, with its picture and style inside it."""
    title = "Safety certificate" if certificate.certified else "Not certified"
    sections = {
        "The guarantee" if certificate.certified else "The refusal": _guarantee(certificate, audit),
        "What it does not say": _limits(certificate),
        "Safety map": _map(certificate),
        "Least safe states": _least_safe(certificate),
        "Audit": _audit(audit),
        "To repeat the run": _repetition(certificate),
    }
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _CONTENT_POLICY}),
        _tag("title", f"{title}: {text.subject(certificate)}"),
        _tag("style", _Markup((importlib.resources.files("safegym.reporting") / "page.css").read_text())),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", f"For {text.subject(certificate)}."),
        *(_tag("section", _tag("h2", heading), *parts) for heading, parts in sections.items()),
    )
    return "<!DOCTYPE html>\n" + _tag("html", head, body, lang="en")
