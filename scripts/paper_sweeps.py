"""The paper's sweeps: the RBCs on system 1 and SBC-III on system 6, one setting at a time."""

import numpy as np
from common import IDS, paper_method, print_table, short, timed
from matplotlib.figure import Figure

import safegym

ALPHAS, SMALL_ALPHAS, SPLITS = (0.1, 0.05, 0.02, 0.01), (0.02, 0.01, 0.005, 0.002), (0.1, 0.2, 0.4, 0.6)
# From the cheapest value on, since the quick mode keeps the first two.
SWEEPS = {
    ("rbc1", "alpha1"): ALPHAS,
    ("rbc1", "alpha2"): ALPHAS,
    ("rbc2", "alpha1"): SMALL_ALPHAS,
    ("rbc2", "alpha2"): ALPHAS,
    ("rbc2", "split"): SPLITS,
    ("sbc", "tau"): (0.08, 0.04, 0.02, 0.01),
    ("sbc", "coefficient_bound"): (1.1, 1.5, 2.0, 3.0),
    ("sbc", "degree"): (1, 2, 4, 7, 10, 12),
    ("sbc", "alpha1"): (0.04, 0.02, 0.01, 0.005),
    ("sbc", "split"): SPLITS,
}
SYMBOLS = {"alpha1": "α₁", "alpha2": "α₂", "split": "l", "tau": "τ", "coefficient_bound": "U_a", "degree": "degree κ"}
QUICK_SBC = {"degree": 3, "tau": 0.08}
BLUE, RED = "#23508c", "#c53030"


def measure(name, setting, value, quick):
    """The seconds and the certificate of one run."""
    env_id, changes = (IDS[5], QUICK_SBC if quick else {}) if name == "sbc" else (IDS[0], {})
    return timed(
        lambda: safegym.certify(
            env_id, method=paper_method(env_id, name, **changes | {setting: value}), memory="empty", seed=0
        )
    )


def outcome(certificate, setting):
    """The name and the value of what a setting buys."""
    if "objective" in certificate.details:
        return "J", certificate.details["objective"]
    if setting == "alpha2":
        return "bound", certificate.mean_bound
    return "fraction of states", certificate.state_fraction * certificate.certified


def draw_sweep(ax, setting, values, results):
    """What is bought in blue, and the time in red."""
    labels, outcomes = zip(*(outcome(certificate, setting) for _, certificate in results), strict=True)
    ax.plot(values, outcomes, "o-", color=BLUE, label="SBC-III")
    ax.set(title=results[0][1].provenance["method"]["title"], xlabel=SYMBOLS[setting])
    ax.set_ylabel(labels[0], color=BLUE)
    clock = ax.twinx()
    clock.plot(values, [seconds for seconds, _ in results], "s:", color=RED, markersize=4)
    clock.set_ylabel("seconds", color=RED)
    clock.set_ylim(bottom=0)


def sweep_figure(quick, solve_sos):
    """Run every sweep, print it as a table and draw it."""
    figure, rows = Figure(figsize=(13, 10.5), layout="constrained"), []
    for index, ((name, setting), values) in enumerate(SWEEPS.items()):
        values = values[: 2 if quick else None]
        results = [measure(name, setting, value, quick) for value in values]
        ax = figure.add_subplot(4, 3, index + 1 + (index > 1))
        draw_sweep(ax, setting, values, results)
        if setting == "degree":
            solutions = [solve_sos(short(IDS[5]), "sbc", 2 * value) for value in values if value <= 10]
            points = sorted({(found.degree / 2, found.objective) for found in solutions})
            ax.plot(*np.transpose(points), "^--", color=BLUE, label="SBC-SOS of degree 2κ")
            ax.legend(fontsize=8, loc="upper center")
        for value, (seconds, run) in zip(values, results, strict=True):
            result = f"J = {run.details['objective']:.4f}" if name == "sbc" else f"ξ = {run.details['xi']:g}"
            rows.append(
                [ax.get_title(), f"{SYMBOLS[setting]} = {value}", run.n_states, run.n_draws, result, f"{seconds:.2f}"]
            )
    print_table(["Method", "Setting", "N", "M", "Optimum", "Seconds"], rows)
    return figure
