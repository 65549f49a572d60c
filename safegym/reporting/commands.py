"""The command that repeats a certificate's run."""

import json
import shlex

from safegym.certificate.result import Certificate
from safegym.safety.sets import Box, Ellipsoid, NotTerminated, SafeSet


def env_arguments(certificate: Certificate) -> list[str]:
    """The env's recorded arguments, as KEY=VALUE. Those kept as a fingerprint alone are left out."""
    settings = certificate.provenance["env"]["settings"].items()
    return [key + json.dumps(value) for key, value in settings if key.endswith("=") and not isinstance(value, dict)]


def _set_text(safe_set: SafeSet) -> str:
    if isinstance(safe_set, NotTerminated):
        return "not-terminated" + ("" if safe_set.success_reward is None else f":{safe_set.success_reward!r}")
    if isinstance(safe_set, Box | Ellipsoid):
        kind, *parts = (
            ("box", *safe_set.bounds) if isinstance(safe_set, Box) else ("ellipsoid", safe_set.center, safe_set.radii)
        )
        return ":".join([kind, *(",".join(map(repr, part.tolist())) for part in parts)])
    return "MODULE:REGION"


def repeat_command(certificate: Certificate) -> str:
    """A `safegym certify` line. Capitals stand for the user's own code and files, which no certificate holds."""
    record = certificate.provenance
    states, options = record["states"], {}
    if record["env"] is None:
        words = ["--data", states["file"], *["--independent"] * states["independent"]]
        options = {name: ",".join(states[name]) for name in ("state_columns", "next_columns") if states[name]}
    else:
        own_code = record["env"]["wrappers"] or record["env"]["id"] == record["env"]["class"]
        words = (
            ["MODULE:MAKE_ENV"]
            if own_code
            else [record["env"]["id"], *(f"--env-arg={pair}" for pair in env_arguments(certificate))]
        )
        if not record["default_policy"]:
            words += ["--policy", "POLICY", *["--stochastic"] * (record["policy"]["deterministic"] is False)]
        options = {
            "states": "FUNCTION" if states["kind"] == "function" else states["kind"],
            "horizon": str(certificate.horizon),
            "copies": str(record["copies"]),
        }
    method = record["method"]
    options |= {
        "safe_set": _set_text(certificate.safe_set),
        "seed": str(certificate.seed),
        "method": method["name"].lower(),
    }
    options |= {name: repr(value) for name, value in method["settings"].items() if value is not None}
    flags = [shlex.quote(f"--{name.replace('_', '-')}={value}") for name, value in options.items()]
    lines = (" ".join(flags[first : first + 3]) for first in range(0, len(flags), 3))
    return " \\\n  ".join([shlex.join(["safegym", "certify", *words]), *lines])
