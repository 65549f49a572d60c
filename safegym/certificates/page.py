"""The parts of a page that both kinds of certificate have."""

from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates.base import Certificate
from safegym.certificates.commands import PLACEHOLDERS
from safegym.certificates.result import Mood
from safegym.problem.names import listed
from safegym.storage.documents import checksum
from safegym.utils.sections import Block, Bullets, Code, Facts, Section

GOOD = 0.95
POOR = 0.9

LIMITS_HEADING = "What it does not say"
_LIMITS = [
    "It is about the simulator or the data that was sampled, and no real system that differs from it.",
    "It is about this policy and these wrappers. Any change, further training included, voids it.",
    "It is statistical. The confidence is the chance that sampling was not misleading, in one run. "
    "Running until one passes weakens it.",
]
_RENAMED = {"episode_steps": "most steps allowed", "horizon_given": "_hidden"}


def mood_of(least: float, most: float, is_doubted: bool) -> Mood:
    """The colour of a verdict whose safety lies between two bounds."""
    if most < POOR:
        return "bad"
    return "good" if least >= GOOD and not is_doubted else "doubt"


def limits(own: Sequence[str]) -> Section:
    """What a certificate does not say, given what its kind does not."""
    return Section(LIMITS_HEADING, [Bullets([*own, *_LIMITS])], is_appendix=True)


def _pairs(settings: Mapping[str, Any]) -> str:
    """Some recorded settings in words, without the private ones."""
    public = {key: value for key, value in settings.items() if not any(part.startswith("_") for part in key.split("."))}
    shown = {key.rstrip("=!"): value for key, value in public.items() if not isinstance(value, Mapping | None)}
    return listed([f"{key} = {value}" for key, value in shown.items() if "<" not in key])


def repetition(certificate: Certificate, command: str, samples: str) -> Section:
    """The command that repeats a run, and what the run was made with."""
    record = certificate.provenance
    facts: dict[str, object] = {"Method": f"{record['method']['title']}: {_pairs(record['method']['settings'])}"}
    if record["env"]:
        wrappers = (f"{wrapper['class']} ({_pairs(wrapper['settings'])})" for wrapper in record["env"]["wrappers"])
        facts |= {
            "Env": record["env"]["id"],
            "Env settings": _pairs(record["env"]["settings"]),
            "Wrappers, outermost first": "; ".join(wrappers) or "none",
            "Policy": f"{record['policy']['name']}, fingerprint {record['policy']['fingerprint']}",
            "Checks": list(record["checks"]),
        }
    facts |= {
        "States": _pairs({_RENAMED.get(key, key): value for key, value in record["states"].items()}),
        "Steps that a bound looks ahead": certificate.horizon,
        "Seed": certificate.seed,
        "Samples": samples,
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
        "Certificate's checksum": checksum(certificate.to_dict()),
    }
    blocks: list[Block] = [Code(command)]
    if any(word in command for word in PLACEHOLDERS):
        blocks.append("Words in capitals stand for your own code and files.")
    return Section("To repeat the run", [*blocks, Facts(facts)], is_appendix=True)
