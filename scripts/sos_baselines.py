"""Run RBC-SOS and SBC-SOS, lowering the degree until a program is solved. Results are kept, since they take long."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

from common import BENCHMARKS
from threadpoolctl import threadpool_limits

from safegym_envs.whitebox.baselines import Solution, UnsolvedError, rbc_sos, sbc_sos
from safegym_envs.whitebox.polynomial_system import NotPolynomialError

LADDER = (14, 10, 8, 6, 4, 2)


def solve(name, kind, folder, degree=None, seconds=600):
    """The solution at `degree` (the paper's, if None) or the highest below it that works; else the reason."""
    benchmark = BENCHMARKS[name]
    degree = degree or benchmark.action_size * (benchmark.sbc_settings.get("degree", 1) if kind == "sbc" else 1)
    for tried in (degree, *(lower for lower in LADDER if lower < degree)):
        file = folder / f"sos-{name}-{kind}-{tried}-{seconds:g}s.json"
        if not file.exists():
            try:
                with threadpool_limits(1):
                    outcome = dataclasses.asdict({"rbc": rbc_sos, "sbc": sbc_sos}[kind](benchmark, tried, seconds))
            except NotPolynomialError:
                return "not polynomial"
            except UnsolvedError as reason:
                outcome = str(reason)
            folder.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(outcome))
        outcome = json.loads(file.read_text())
        if isinstance(outcome, dict):
            return Solution(**outcome)
        print(f"{name}, {kind.upper()}-SOS, degree {tried}: {outcome}", file=sys.stderr, flush=True)
    return "unsolved"


def main():
    """Solve the named systems."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help="systems, such as Vincent (default all)")
    parser.add_argument("--degree", type=int, help="the degree to start from")
    parser.add_argument("--seconds", type=float, default=600, help="the limit for each program (default 600)")
    parser.add_argument("--out", type=Path, default=Path("output"), help="a folder for the results (default output)")
    options = parser.parse_args()
    for name in options.names:
        for kind in ("rbc", "sbc"):
            found = solve(name, kind, options.out, options.degree, options.seconds)
            if isinstance(found, Solution):
                verdict = (
                    f"accepts: {found.accepts} ({found.objective:.4f})"
                    if kind == "rbc"
                    else f"J = {found.objective:.4f}"
                )
                found = f"degree {found.degree}, {verdict}, violation {found.violation:.0e}, {found.seconds:.0f} s"
            print(f"{name}, {kind.upper()}-SOS: {found}", flush=True)


if __name__ == "__main__":
    main()
