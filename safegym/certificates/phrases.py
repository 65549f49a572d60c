"""The phrases that the sentences of both kinds of certificate share."""

from collections.abc import Mapping, Sequence

from safegym.certificates.base import Certificate
from safegym.certificates.question import rule_of
from safegym.problem.sets import set_from_dict
from safegym.utils.validation import show_state

SETTLE = "Say what they mean with endings='safe' or 'unsafe' (--endings), or with unsafe=."


def subject(certificate: Certificate) -> str:
    """What the certificate is about."""
    record = certificate.provenance
    if record["env"] is None:
        states = record["states"]
        selected = [f"`{states['where']}`"] if "where" in states else []
        selected += [" = ".join(states["group"])] if "group" in states else []
        which = f" with {' and '.join(selected)}" if selected else ""
        return f"the {'episodes' if certificate.episode_safety else 'transitions'} in {states['file']}{which}"
    policy = record["policy"]["name"]
    if policy in ("policy", "<lambda>"):
        policy = "the given policy"
    elif "policy" not in policy.lower():
        policy = f"the policy {policy}"
    wrappers = ", ".join(wrapper["class"] for wrapper in record["env"]["wrappers"])
    return f"{record['env']['id']}{f' (in {wrappers})' if wrappers else ''} under {policy}"


def failure(certificate: Certificate) -> str:
    """What a failure is, and who said so."""
    if "measures" in certificate.provenance and not rule_of(certificate).is_stated:
        return "Nothing says what a failure is, so this says nothing of safety; unsafe= would."
    known = certificate.provenance.get("known_condition")
    whose = f" That is the known condition of {known}; unsafe= states another." if known else ""
    return f"A failure is {rule_of(certificate).in_words(certificate.state_names)}.{whose}"


def settings(certificate: Certificate) -> str:
    """The method's settings, as the call that would make it."""
    record = certificate.provenance
    method = record["method"]
    given = ", ".join(
        f"{name}={value!r}" for name, value in method["settings"].items() if value is not None and value is not False
    )
    line = f"Settings: {method['name']}({given})."
    if from_the_paper := record.get("origin", {}).get("paper_settings"):
        line += f" The command line took {', '.join(from_the_paper)} from the paper's settings for this env."
    return line


def distribution(certificate: Certificate) -> str:
    """The states that the guarantee is about."""
    if "among" in certificate.provenance["states"]:
        return "the set of safe starts"
    return all_states(certificate)


def all_states(certificate: Certificate) -> str:
    """The distribution that a certificate's states were drawn from, before any was drawn again."""
    states = certificate.provenance["states"]
    recorded = "states from the distribution of the logged states"
    return {
        "uniform": "states drawn uniformly from the safe set",
        "visited": f"states visited by the policy (one an episode, in its first {states.get('episode_steps')} steps)",
        "initial": "initial states, as reset draws them along with any noise that it draws ahead",
        "set": f"states drawn uniformly from {set_from_dict(states['set']) if 'set' in states else None}",
        "function": f"states drawn by the function {states.get('name')}",
        "state": f"starts at {show_state(states.get('state', ()))}",
        "recorded": recorded + (" (one step an episode, up to its first exit)" if states.get("by_episode") else ""),
    }[states["kind"]]


def notes(certificate: Certificate) -> list[str]:
    """What the run or the log gave a reader to know."""
    record = certificate.provenance
    units = "episodes are" if certificate.episode_safety else "states are"
    word = [f"It rests on your word that the logged {units} independent draws from one distribution."]
    chosen = record.get("chosen_among", 1)
    choosing = [f"This policy was chosen among {chosen:,}, and the bounds allow for that."] * (chosen > 1)
    varied = [] if certificate.episode_safety else about_ranges(certificate, "Each bound")
    if record["env"] is not None:
        declared = "It rests on your word that episodes are independent."
        word = [declared] if record["states"].get("independent") else []
    return [*word, *choosing, *varied, *record["notes"]]


def about_ranges(certificate: Certificate, subject: str) -> list[str]:
    """That a figure is an average, if the env's parameters vary."""
    if not (varied := certificate.provenance.get("ranges")):
        return []
    return [
        f"{subject} is an average over {ranges(varied)}, drawn uniformly. Some of those values may be far less safe."
    ]


def ranges(named: Mapping[str, Sequence[float]]) -> str:
    """The ranges of some parameters in words."""

    def in_words(low: float, high: float) -> str:
        whole = " in whole numbers" if isinstance(low, int) else ""
        return f"at {low:.6g}" if low == high else f"from {low:.6g} to {high:.6g}{whole}"

    return ", ".join(f"{name} {in_words(*ends)}" for name, ends in named.items())
