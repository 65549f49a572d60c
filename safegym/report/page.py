"""A certificate as one HTML page that needs no other file. Only `_tag` makes markup, and it escapes all text."""

import base64
import datetime
import html
import importlib.resources
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from safegym.certificates import sentence as text
from safegym.certificates.audits import Audit
from safegym.certificates.base import Certificate
from safegym.problem.names import listed
from safegym.report.commands import PLACEHOLDERS, repeat_command
from safegym.report.plot import plot_approach, plot_bound
from safegym.stats.binomial import percent, percent_up, round_down
from safegym.storage.documents import checksum

_GOOD, _POOR = 0.95, 0.9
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
    shown = {key.rstrip("=!"): value for key, value in settings.items() if not isinstance(value, Mapping | None)}
    return listed([f"{key} = {value}" for key, value in shown.items()])


def _image(figure: Any, description: str) -> _Markup:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return _tag("img", src="data:image/png;base64," + base64.b64encode(image.getvalue()).decode(), alt=description)


def _headline(certificate: Certificate) -> tuple[str, str]:
    """The one figure that a reviewer takes away, and the colour that it earns."""
    if not certificate.certified:
        return "Not certified", "bad"
    if certificate.episode_safety:
        (least, most), doubted = certificate.episode_safety, certificate.details["doubts"]
        figure = (
            f"At least {percent(least)} of episodes are safe"
            if most >= _POOR
            else f"At most {percent_up(most)} of episodes are safe"
        )
    else:
        least = most = min(certificate.mean_bound, 1 - text.exit_share(certificate))
        steps = "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"
        figure, doubted = (
            f"Mean bound {round_down(certificate.mean_bound)} for {steps}",
            text.about_endings(certificate),
        )
        if certificate.n_failed:
            figure += f"; {certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed"
            least = most = min(least, 1 - certificate.n_failed / certificate.n_episodes)
    return figure, "bad" if most < _POOR else "good" if least >= _GOOD and not doubted else "doubt"


def _guarantee(certificate: Certificate, audit: Audit | None) -> list[_Markup]:
    figure, mood = _headline(certificate)
    refuted = audit is not None and audit.refuted
    statements = [_tag("p", line) for line in (text.guarantee(certificate), *text.episodes_seen(certificate))]
    parts = [_tag("div", _tag("strong", figure), *statements, class_=f"verdict {'bad' if refuted else mood}")]
    if refuted:
        parts.insert(0, _tag("p", "The audit below refutes this certificate. Do not rely on it.", class_="verdict bad"))
    parts.append(
        _tag(
            "p",
            f"Green means at least {_GOOD:.0%} with no doubt, red surely below {_POOR:.0%}, and amber anything else. "
            "Your own threshold may differ.",
            class_="aside",
        )
    )
    facts = {"Failure": text.failure(certificate), "State": listed(certificate.state_names)}
    if certificate.certified and not certificate.episode_safety:
        facts["Exits seen"] = text.exits(certificate)
    cautions = text.cautions(certificate)
    return [*parts, _facts(facts), *([_list(cautions)] if cautions else [])]


def _limits(certificate: Certificate) -> list[_Markup]:
    if not certificate.certified:
        return [_tag("p", "A refusal is no proof of danger. These samples did not support what was asked.")]
    steps = "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"
    if certificate.episode_safety:
        own = [
            "A band's bound is an average over the moments in that band. Any one state may be far less safe.",
            "It is about episodes that start and end as these did. Other starts or longer episodes may "
            "fail more often.",
        ]
    else:
        own = [
            f"It covers {percent(certificate.state_fraction)} of the {text.distribution(certificate)}. It does not "
            "say which states are the rest. There the bound may be wrong, and a policy may spend its time there.",
            f"It is about {steps}. Bounds cannot be multiplied along a trajectory to cover a whole episode.",
        ]
    common = [
        "It is about the simulator or the data that was sampled, and no real system that differs from it.",
        "It is about this policy and these wrappers. Any change, further training included, voids it.",
        "It is statistical. The confidence is the chance that sampling was not misleading, in one run. "
        "Running until one passes weakens it.",
    ]
    return [_list([*own, *common])]


def _bands(certificate: Certificate) -> list[_Markup]:
    return [
        _tag("p", text.forecast(certificate)),
        _table(["Certified bound", "Share of moments", "Measured safety"], text.band_rows(certificate)),
    ]


def _warnings(certificate: Certificate) -> list[_Markup]:
    details = certificate.details
    if not details.get("warnings"):
        return [_tag("p", "All states have one bound, so it warns of nothing.")]

    def share(value: float | None) -> str:
        return "no such episode" if value is None else f"{value:.1%}"

    rows = [
        (f"{round_down(row['at_most'])} or less", *map(share, (row["in_time"], row["false"], row["moments"])))
        for row in details["warnings"]
    ]
    explanation = (
        "These figures are measured, and not guaranteed. They come from the episodes that the model was not fitted on. "
        f"A warning is in time if it comes {details['warning_lead']} to {2 * certificate.horizon} steps "
        "before the failure."
    )
    if "warned_episodes" in details:
        explanation += " They rest on {:,} failed episodes and {:,} safe ones.".format(*details["warned_episodes"])
    header = [
        "Warn at a bound of",
        "Failures warned of in time",
        "Safe episodes with a false warning",
        "Moments with a warning",
    ]
    picture = _image(plot_approach(certificate), "The mean bound over the last steps of failed and of safe episodes")
    return [_tag("p", explanation), picture, _table(header, rows)]


def _predictors(certificate: Certificate) -> list[_Markup]:
    ranked = sorted(zip(certificate.details["importances"], certificate.state_names, strict=False), reverse=True)
    rows = [(name, f"{share:.0%}") for share, name in ranked[:8] if share >= 0.01]
    if not rows:
        return [_tag("p", "Too few failures were seen to tell.")]
    explanation = "Each share says how much worse the forecast gets when that variable is shuffled. It shows no cause."
    return [_tag("p", explanation), _table(["Variable", "Share"], rows)]


def _failures(certificate: Certificate) -> list[_Markup]:
    failures = certificate.failures[:5]
    if not failures:
        return [_tag("p", "No episode failed.")]
    if failures[0]["seed"] is None:
        return [
            _table(
                ["Episode of the log", "Failed at step"], [(str(one["episode"]), str(one["step"])) for one in failures]
            )
        ]
    rows = [(str(index), str(one["seed"]), str(one["step"])) for index, one in enumerate(failures)]
    return [
        _tag("p", "The command safegym replay runs one again."),
        _table(["--failure", "Seed", "Failed at step"], rows),
    ]


def _map(certificate: Certificate) -> list[_Markup]:
    if not certificate.safe_set.can_evaluate:
        return [_tag("p", "The map needs the safe set's function. Run safegym report with --safe-set MODULE:NAME.")]
    if not certificate.state_names:
        return [_tag("p", "There is no state to draw the bound over.")]
    return [_image(plot_bound(certificate, Figure).figure, "The certified bound over the safe set")]


def _least_safe(certificate: Certificate) -> list[_Markup]:
    if len(certificate.least_safe_states):
        return [_table(["State", "Bound"], text.least_safe(certificate))]
    return [
        _tag("p", "All states have the same bound." if certificate.certified else "A refusal gives no state a bound.")
    ]


def _audit(audit: Audit | None) -> list[_Markup]:
    if audit is None:
        return [_tag("p", "None was given. The command safegym audit tests the bound against fresh samples.")]
    verdict, *findings = str(audit).splitlines()
    return [
        _tag("p", verdict, class_=f"verdict {'good' if audit.passed else 'bad' if audit.refuted else 'doubt'}"),
        _list(findings),
    ]


def _repetition(certificate: Certificate) -> list[_Markup]:
    record, command = certificate.provenance, repeat_command(certificate)
    facts: dict[str, object] = {"Method": f"{record['method']['title']}: {_pairs(record['method']['settings'])}"}
    if record["env"]:
        wrappers = (f"{wrapper['class']} ({_pairs(wrapper['settings'])})" for wrapper in record["env"]["wrappers"])
        facts |= {
            "Env": record["env"]["id"],
            "Env settings": _pairs(record["env"]["settings"]),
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
    placeholders = any(word in command for word in PLACEHOLDERS)
    remark = [_tag("p", "Words in capitals stand for your own code and files.")] if placeholders else []
    return [_tag("pre", command), *remark, _facts(facts)]


def report_page(certificate: Certificate, audit: Audit | None = None) -> str:
    """The page, with its picture and style inside it."""
    title = "Safety report" if certificate.certified else "Not certified"
    if certificate.episode_safety:
        findings = {
            "The forecast": _bands(certificate),
            "Can a failure be seen coming?": _warnings(certificate),
            "What predicts failure": _predictors(certificate),
            "Failed episodes": _failures(certificate),
        }
    else:
        findings = {"Safety map": _map(certificate), "Least safe states": _least_safe(certificate)}
    sections = findings | {
        "What it does not say": _limits(certificate),
        "Audit": _audit(audit),
        "To repeat the run": _repetition(certificate),
    }
    date = certificate.provenance.get("date")
    dated = f"Sampled on {date}" if date else f"This page was written on {datetime.date.today().isoformat()}"
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _CONTENT_POLICY}),
        _tag("title", f"{title}: {text.subject(certificate)}"),
        _tag("style", _Markup((importlib.resources.files("safegym.report") / "page.css").read_text())),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", f"For {text.subject(certificate)}. {dated}."),
        *_guarantee(certificate, audit),
        *(_tag("section", _tag("h2", heading), *parts) for heading, parts in sections.items()),
    )
    return "<!DOCTYPE html>\n" + _tag("html", head, body, lang="en")
