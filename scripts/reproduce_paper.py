"""Print our results beside the tables of the paper, and draw its figures. As there, draws start with no memory."""

import argparse
from pathlib import Path

import numpy as np
import paper_figures
import paper_sweeps
import sos_baselines
from common import IDS, monte_carlo_risk, paper_method, print_table, short, timed

import safegym
from safegym.stats.rounding import round_down

# RBC-I N, RBC-II N, both accept, SBC N, M, J, λ, RBC-SOS accepts, SBC-SOS J
PAPER = [
    (15053, 3764, "yes", 3764, 1357, "0.0100", "0.0100", "no", "0.1308"),
    (15053, 3764, "yes", 3764, 1357, "0.0100", "0.0100", "yes", "0.0007"),
    (18253, 4564, "yes", 4564, 1357, "0.0100", "0.0100", "yes", "0.1218"),
    (24653, 6164, "yes", 6164, 1357, "0.0100", "0.0100", "no", "0.2353"),
    (63053, 15764, "yes", 15764, 1357, "0.0100", "0.0100", "yes", "0.4035"),
    (15053, 3764, "no", 27164, 631, "0.1760", "0.0218", "no", "0.3256"),
    (15053, 3764, "no", 27164, 631, "0.2892", "0.0790", "-", "-"),
    (24653, 6164, "no", 19164, 340, "0.1949", "0.1870", "no", "0.4624"),
    (114253, 28564, "no", 28564, 340, "0.5141", "0.3767", "no", "1.0000"),
]
PAPER_RBC2_DRAWS = 45
# A state of Lotka-Volterra, and the paper's SBC-III, SBC-SOS and Monte Carlo figures there.
PAPER_TRAJECTORY = {
    (-0.8, -0.5): ("0.2993", "0.0000", "0.4448"),
    (-0.8, 0.5902): ("0.5440", "0.0230", "0.6901"),
    (0.0721, -0.8994): ("0.7107", "0.4341", "0.8337"),
    (0.1009, 0.84): ("0.7558", "0.6622", "0.8980"),
    (-0.0343, 0.1541): ("0.9668", "0.9987", "1.0000"),
    (-0.0119, -0.1044): ("0.9678", "0.9984", "1.0000"),
}


def runs(env_id, name, seeds):
    """The median seconds, and a certificate for each seed, at the paper's settings."""
    method = paper_method(env_id, name)
    results = [
        timed(lambda seed=seed: safegym.certify(env_id, method=method, memory="empty", seed=seed)) for seed in seeds
    ]
    return np.median([seconds for seconds, _ in results]), [certificate for _, certificate in results]


def rbc_row(env_id, paper, seeds):
    """Sizes and verdicts of both RBCs."""
    first, second = (runs(env_id, name, seeds)[1] for name in ("rbc1", "rbc2"))
    accepted = (f"{sum(run.certified for run in side)} of {len(seeds)}" for side in (first, second))
    sizes = f"{second[0].n_states}, {second[0].n_draws} ({paper[1]}, {PAPER_RBC2_DRAWS})"
    return short(env_id), f"{first[0].n_states} ({paper[0]})", sizes, *accepted, paper[2]


def sbc_row(env_id, paper, seconds, certificates):
    """Sizes, and the range of the optimum over the seeds."""

    def spread(name):
        values = [certificate.details[name] for certificate in certificates]
        return " to ".join(dict.fromkeys(f"{end:.4f}" for end in (min(values), max(values))))

    sizes = f"{certificates[0].n_states}, {certificates[0].n_draws} ({paper[3]}, {paper[4]})"
    return (
        short(env_id),
        sizes,
        f"{spread('objective')} ({paper[5]})",
        f"{spread('lambda')} ({paper[6]})",
        f"{seconds:.1f}",
    )


def sos_row(env_id, paper, solve):
    """Both white-box baselines, each with the degree that was solved."""
    cells = [short(env_id)]
    for kind, papers in zip(("rbc", "sbc"), paper[7:], strict=True):
        found = solve(short(env_id), kind)
        if isinstance(found, str):
            cells += [f"{found} ({papers})", "-", "-"]
        else:
            result = f"{found.objective:.4f}" if kind == "sbc" else "yes" if found.accepts else "no"
            cells += [f"{result} ({papers})", found.degree, f"{found.seconds:.0f}"]
    return cells


def trajectory_rows(certificate, sos, draws):
    """The bounds at the states of the paper's trajectory, beside plain Monte Carlo."""
    states = np.array(list(PAPER_TRAJECTORY))
    columns = certificate.safety_bound(states), sos.safety_bound(states), 1 - monte_carlo_risk(IDS[5], states, draws, 0)
    for (state, papers), *ours in zip(PAPER_TRAJECTORY.items(), *columns, strict=True):
        yield state, *(f"{round_down(value)} ({paper})" for value, paper in zip(ours, papers, strict=True))


def main():
    """Print the tables, with the paper's figures in brackets, and write the pictures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="systems 1 and 6, one seed, SOS of degree 2, short sweeps")
    parser.add_argument("--seeds", type=int, default=6, help="runs for each system (default 6)")
    parser.add_argument("--sos-seconds", type=float, default=600, help="the time limit of one SOS program")
    parser.add_argument("--out", type=Path, default=Path("output"), help="holds the pictures and the SOS solutions")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    seeds = range(1 if options.quick else options.seeds)
    papers = {IDS[index]: PAPER[index] for index in ((0, 5) if options.quick else range(len(IDS)))}

    def solve(name, kind, degree=None):
        return sos_baselines.solve(name, kind, options.out, 2 if options.quick else degree, options.sos_seconds)

    print("The paper's figures are in brackets.")
    print_table(
        ["System", "RBC-I N", "RBC-II N, M", "RBC-I accepts", "RBC-II accepts", "The paper's accept"],
        (rbc_row(*item, seeds) for item in papers.items()),
    )
    sbc = {env_id: runs(env_id, "sbc", seeds) for env_id in papers}
    print_table(
        ["System", "SBC-III N, M", "J", "λ", "Seconds"], (sbc_row(*item, *sbc[item[0]]) for item in papers.items())
    )
    print_table(
        ["System", "RBC-SOS accepts", "Degree", "Seconds", "SBC-SOS J", "Degree", "Seconds"],
        (sos_row(*item, solve) for item in papers.items()),
    )
    rows = trajectory_rows(sbc[IDS[5]][1][0], solve(short(IDS[5]), "sbc"), 10**4 if options.quick else 10**6)
    print_table(["Lotka-Volterra at", "SBC-III, first seed", "SBC-SOS", "Monte Carlo"], rows)
    for number in (1, 6):
        env_id = IDS[number - 1]
        figure = paper_figures.system_figure(env_id, sbc[env_id][1][0], solve(short(env_id), "sbc"))
        figure.savefig(options.out / f"system-{number}.png", dpi=100)
    paper_sweeps.sweep_figure(options.quick, solve).savefig(options.out / "sweeps.png", dpi=90)
    print(f"\nWrote system-1.png, system-6.png and sweeps.png to {options.out}.")


if __name__ == "__main__":
    main()
