"""A certificate in words. Guarantees are always rounded down."""

from safegym.certificate.result import Certificate
from safegym.helpers.validation import show_state
from safegym.statistics.binomial import percent, round_down

_SHOWN = 3


def subject(certificate: Certificate) -> str:
    """What was certified."""
    record = certificate.provenance
    if record["env"] is None:
        return f"the transitions in {record['states']['file']}"
    wrappers = ", ".join(wrapper["class"] for wrapper in record["env"]["wrappers"])
    return f"{record['env']['id']}{f' (in {wrappers})' if wrappers else ''} under the policy {record['policy']['name']}"


def distribution(certificate: Certificate) -> str:
    """The states that the guarantee is about."""
    states = certificate.provenance["states"]
    return {
        "uniform": "states drawn uniformly from the safe set",
        "visited": f"states visited by the policy (one an episode, in its first {states.get('episode_steps')} steps)",
        "initial": "initial states, as reset draws them",
        "function": f"states drawn by the function {states.get('name')}",
        "recorded": "states from the distribution of the logged states",
    }[states["kind"]]


def guarantee(certificate: Certificate) -> str:
    """The guarantee as one sentence, or the refusal."""
    if not certificate.certified:
        return f"{exits(certificate)} {certificate.details['remark']}"
    event = (
        "the next state is safe" if certificate.horizon == 1 else f"the next {certificate.horizon} states are all safe"
    )
    level = "the state's bound" if len(certificate.least_safe_states) else percent(certificate.mean_bound)
    return (
        f"With confidence {percent(certificate.confidence)}, for at least {percent(certificate.state_fraction)} of "
        f"{distribution(certificate)}, {event} with probability at least {level}."
    )


def exits(certificate: Certificate) -> str:
    """How many draws left the safe set, and from where."""
    text = f"{certificate.details['exits']:,} of {certificate.details['draws']:,} draws left the safe set"
    examples = ", ".join(show_state(state) for state in certificate.counterexamples[:_SHOWN])
    return f"{text}, for example from {examples}." if examples else f"{text}."


def cautions(certificate: Certificate) -> list[str]:
    """What a reader must know beside the guarantee."""
    found, details, record = [], certificate.details, certificate.provenance
    if certificate.certified and certificate.mean_bound < 0.01:
        found.append("This bound is vacuous: it is 0 or nearly 0 everywhere, so it says nothing about safety.")
    elif certificate.certified and certificate.mean_bound < 0.5:
        found.append(
            "This bound is close to vacuous: its mean is below 0.5. The system is unsafe, or the samples too few."
        )
    elif certificate.certified and details["vacuous_share"] >= 0.001:
        found.append(f"The bound is 0, and so vacuous, on about {details['vacuous_share']:.1%} of states.")
    if details["cut_short"]:
        found.append(f"{details['cut_short']:,} draws count as exits because the episode ended before the horizon did.")
    if record["env"] is None:
        found.append("It rests on your word that the logged states are independent draws from one distribution.")
    return [*found, *record["notes"]]


def least_safe(certificate: Certificate) -> list[tuple[str, str]]:
    """The least safe states found, each with its bound."""
    pairs = zip(certificate.least_safe_states, certificate.details["least_bounds"], strict=True)
    return [(show_state(state), round_down(bound)) for state, bound in pairs]


def sample_size(certificate: Certificate) -> str:
    """The samples that carry the guarantee, and all the steps spent."""
    return f"{certificate.n_states:,} states x {certificate.n_draws:,} draws; {certificate.steps:,} simulator steps"


def summary(certificate: Certificate) -> str:
    """The whole certificate in a few lines."""
    outcome = "Certified" if certificate.certified else "Not certified"
    lines = [
        f"{outcome} by {certificate.provenance['method']['title']}: {subject(certificate)}.",
        guarantee(certificate),
    ]
    if certificate.certified:
        lines.append(f"Mean bound: {round_down(certificate.mean_bound)}.")
        if len(certificate.least_safe_states):
            lines.append(
                "Least safe states: "
                + "; ".join(f"{bound} at {state}" for state, bound in least_safe(certificate)[:_SHOWN])
                + "."
            )
    lines += cautions(certificate)
    lines.append(f"Safe set: {certificate.safe_set}.")
    lines.append(f"Samples: {sample_size(certificate)}; seed {certificate.seed}.")
    return "\n".join(lines)
