"""The command that repeats a certificate's run."""

import json
import shlex
from collections.abc import Mapping
from typing import Any

from safegym.certificates.base import Certificate
from safegym.certificates.question import rule_of
from safegym.problem.sets import AllStates, Box, Ellipsoid, NotTerminated, SafeSet, set_from_dict

PLACEHOLDERS = ("MODULE:", "POLICY", "STATISTICS", "LOG_FILE", "REPAIR_FILE")


def env_arguments(certificate: Certificate) -> list[str]:
    """The env's recorded arguments, as KEY=VALUE. Those kept as a fingerprint alone are left out."""
    record = certificate.provenance
    settings = record["env"]["settings"].items()
    arguments = [
        key + json.dumps(value) for key, value in settings if key.endswith("=") and not isinstance(value, dict)
    ]
    if record.get("own_time_limit"):
        arguments.append(f"max_episode_steps={record['time_limit']}")
    return arguments


def _set_text(safe_set: SafeSet) -> str | None:
    if isinstance(safe_set, NotTerminated):
        return "not-terminated" + ("" if safe_set.success_reward is None else f":{safe_set.success_reward!r}")
    if isinstance(safe_set, Box | Ellipsoid):
        kind, *parts = (
            ("box", *safe_set.bounds) if isinstance(safe_set, Box) else ("ellipsoid", safe_set.center, safe_set.radii)
        )
        return ":".join([kind, *(",".join(map(repr, part.tolist())) for part in parts)])
    return None if isinstance(safe_set, AllStates) else "MODULE:REGION"


def _memory_text(memory: Mapping[str, Any]) -> str | None:
    if memory["kind"] == "given":
        return _set_text(Box(memory["low"], memory["high"]))
    return "empty" if memory["kind"] == "empty" and "reason" not in memory else None


def _about_a_log(certificate: Certificate) -> tuple[list[str], dict[str, Any]]:
    states, origin = certificate.provenance["states"], certificate.provenance.get("origin", {})
    file = origin.get("data", "LOG_FILE" if states["file"].startswith("the ") else states["file"])
    options: dict[str, Any] = {
        "state_columns": ",".join(states["state_columns"] or ()) or None,
        "next_columns": ",".join(states["next_columns"] or ()) or None,
    }
    options |= {name: states.get(name) for name in ("episode_column", "time_limit")}
    options["rows"] = states.get("row_meaning")
    options["where"] = states.get("where")
    if states.get("horizon_given"):
        options["horizon"] = certificate.horizon
    words = ["--data", file]
    if states["independent"]:
        words.append("--independent")
    return words, options


def _about_an_env(certificate: Certificate) -> tuple[list[str], dict[str, Any]]:
    record = certificate.provenance
    states, origin, env = record["states"], record.get("origin", {}), record["env"]
    if "env_arg" in origin:  # it was run from the command line
        words = [*filter(None, [origin.get("env")]), *(f"--env-arg={pair}" for pair in origin["env_arg"])]
        words += [f"--server={server}" for server in origin["server"]]
    elif "agent" in origin:
        words = []
    elif (
        [wrapper for wrapper in env["wrappers"] if wrapper["class"] != "Vary"]
        or env["id"] == env["class"]
        or any(key.endswith("=") and isinstance(value, dict) for key, value in env["settings"].items())
    ):
        words = ["MODULE:MAKE_ENV"]
    else:
        name = f"{record['env_package']}:{env['id']}" if "env_package" in record else env["id"]
        words = [name, *(f"--env-arg={pair}" for pair in env_arguments(certificate))]
    if not record["default_policy"]:
        words += ["--policy", origin.get("agent") or origin.get("policy", "POLICY")]
        words += [
            word
            for name in ("vecnormalize", "frame_stack", "repair")
            if name in origin
            for word in (f"--{name.replace('_', '-')}", str(origin[name]))
        ]
        if record["policy"]["deterministic"] is False:
            words.append("--stochastic")
        elif "agent" in origin:
            words.append("--deterministic")
    starts = {"function": "MODULE:FUNCTION", "state": ",".join(map(repr, states.get("state", ())))}
    if "set" in states:
        starts["set"] = str(_set_text(set_from_dict(states["set"])))
    options = {"states": origin.get("states", starts.get(states["kind"], states["kind"])), "copies": record["copies"]}
    if certificate.episode_safety and states["kind"] == "initial":
        del options["states"]
    if states.get("horizon_given", True):
        options["horizon"] = certificate.horizon
    if states.get("independent"):
        words.append("--independent")
    options["memory"] = _memory_text(record.get("memory", {"kind": "none"}))
    if isinstance(record.get("features"), dict):
        options["features"] = origin.get("features", "MODULE:FEATURES")
    return words, options


def _conditions(certificate: Certificate) -> list[str]:
    record, rule, words = certificate.provenance, rule_of(certificate), []
    given = record.get("origin", {}).get("unsafe", ())
    given = [given] if isinstance(given, str) else given
    for index, condition in enumerate(() if "known_condition" in record else rule.unsafe):
        text = condition.record.get("text", "MODULE:UNSAFE")
        named = f"{condition.kind}: {text}" if condition.kind else text
        words.append(f"--unsafe={given[index] if len(given) == len(rule.unsafe) else named}")
    if rule.success:
        text = rule.success.record.get("text") or record.get("origin", {}).get("success", "MODULE:SUCCESS")
        words.append(f"--success={text}")
    for name, measure in record.get("measures", {}).items():
        ends = ":".join("" if measure[key] is None else repr(measure[key]) for key in ("low", "high", "tail"))
        words.append(f"--measure={name}[{ends}]: {measure['expression'].get('text', 'MODULE:MEASURE')}")
    return words


def command_line(name: str, words: list[str], options: Mapping[str, Any]) -> str:
    """A `safegym` command with these words, and a flag for each option that is not None."""
    flags = []
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        if value is not None and value is not False:
            flags.append(flag if value is True else shlex.quote(f"{flag}={value}"))
    lines = (" ".join(flags[first : first + 3]) for first in range(0, len(flags), 3))
    return " \\\n  ".join([shlex.join(["safegym", name, *words]), *lines])


def vary_flags(ranges: Mapping[str, Any]) -> list[str]:
    """A `--vary` for each parameter."""
    return [f"--vary={name}={low!r}:{high!r}" for name, (low, high) in ranges.items()]


def question_flags(certificate: Certificate) -> tuple[list[str], dict[str, Any]]:
    """The words and the options that name a certificate's system and question."""
    record = certificate.provenance
    words, options = _about_a_log(certificate) if record["env"] is None else _about_an_env(certificate)
    safe_set = record.get("origin", {}).get("safe_set") or _set_text(certificate.safe_set)
    options |= {"safe_set": safe_set, "endings": record.get("endings"), "seed": certificate.seed}
    return [*words, *_conditions(certificate)], options


def repeat_command(certificate: Certificate) -> str:
    """A `safegym certify` line. Capitals stand for the user's own code and files, which no certificate holds."""
    record, (words, options) = certificate.provenance, question_flags(certificate)
    origin, method = record.get("origin", {}), record["method"]
    if "among" in record["states"]:
        return safe_starts_command(certificate)
    options |= {"method": method["name"].lower(), **method["settings"]}
    if "require" in origin:
        options["require"] = origin["require"]
    return command_line("certify", [*words, *vary_flags(record.get("ranges", {}))], options)


def study_flags(certificate: Certificate) -> tuple[list[str], dict[str, Any]]:
    """`question_flags`, with the limits of the study that made the certificate."""
    words, options = question_flags(certificate)
    settings = certificate.provenance["method"]["settings"]
    limits = {name: settings[name] for name in ("confidence", "budget", "episodes", "seconds", "require")}
    return words, options | limits | {"copies": certificate.provenance.get("origin", {}).get("copies")}


def safe_starts_command(certificate: Certificate) -> str:
    """The `safegym safe-starts` line of the study that made a certificate."""
    words, options = study_flags(certificate)
    states = certificate.provenance["states"]
    options |= {"horizon": states.get("cut_after"), "states": options.get("states", "initial")}
    return command_line("safe-starts", [*words, *vary_flags(certificate.provenance.get("ranges", {}))], options)
