"""A certificate in words. Guarantees are always rounded toward the weaker statement."""

from safegym.certificates.base import Certificate, rule_of
from safegym.draws.samples import LONGEST_EPISODE
from safegym.helpers.validation import show_state
from safegym.stats.binomial import lower_bound, percent, percent_up, round_down, upper_bound

_SHOWN = 3
_SETTLE = "Say what they mean with endings='safe' or 'unsafe' (--endings), or with unsafe=."


def subject(certificate: Certificate) -> str:
    """What was certified."""
    record = certificate.provenance
    if record["env"] is None:
        return f"the {'episodes' if certificate.episode_safety else 'transitions'} in {record['states']['file']}"
    wrappers = ", ".join(wrapper["class"] for wrapper in record["env"]["wrappers"])
    name = record["policy"]["name"]
    policy = (
        "the given policy"
        if name in ("policy", "<lambda>")
        else name
        if "policy" in name.lower()
        else f"the policy {name}"
    )
    return f"{record['env']['id']}{f' (in {wrappers})' if wrappers else ''} under {policy}"


def failure(certificate: Certificate) -> str:
    """What a failure is, and who said so."""
    known = certificate.provenance.get("known_condition")
    whose = f" That is the known condition of {known}; unsafe= states another." if known else ""
    return f"A failure is {rule_of(certificate).in_words(certificate.state_names)}.{whose}"


def distribution(certificate: Certificate) -> str:
    """The states that the guarantee is about, with any condition on them."""
    states, details = certificate.provenance["states"], certificate.details
    recorded = "states from the distribution of the logged states"
    text = {
        "uniform": "states drawn uniformly from the safe set",
        "visited": f"states visited by the policy (one an episode, in its first {states.get('episode_steps')} steps)",
        "initial": "initial states, as reset draws them along with any noise that it draws ahead",
        "function": f"states drawn by the function {states.get('name')}",
        "state": f"starts at {show_state(states.get('state', ()))}",
        "recorded": recorded + (" (one step an episode, up to its first exit)" if states.get("by_episode") else ""),
    }[states["kind"]]
    if details.get("redrawn"):
        text += (
            f", given that the episode starts safely ({details['redrawn']:,} of {details['starts']:,} resets did not, "
            "and were drawn again)"
        )
    if details.get("dropped_rows"):
        text += (
            ", given that the state is inside the safe set and its episode has not failed "
            f"({details['dropped_rows']:,} of {details['rows']:,} rows were left out)"
        )
    return text


def guarantee(certificate: Certificate) -> str:
    """The guarantee as one sentence, or the refusal."""
    if certificate.episode_safety:
        return _episode_guarantee(certificate)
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


def _episode_guarantee(certificate: Certificate) -> str:
    assert certificate.episode_safety is not None
    (low, high), states = certificate.episode_safety, certificate.provenance["states"]
    starts = "" if states["kind"] in ("initial", "recorded") else f", from {distribution(certificate)},"
    capped = certificate.details["longest_episode"] == LONGEST_EPISODE == states.get("episode_steps")
    within = f" in their first {LONGEST_EPISODE:,} steps" if capped else ""
    share = f"at least {percent(low)}" if high == 1 else f"between {percent(low)} and {percent_up(high)}"
    return (
        f"{certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed. With confidence "
        f"{percent(certificate.confidence)}, {share} of all episodes{starts} have no failure{within}."
    )


def forecast(certificate: Certificate) -> str:
    """What the bands say, as a lead to their table."""
    steps = "at the next step" if certificate.horizon == 1 else f"within {certificate.horizon} steps"
    if len(certificate.bands) == 1:
        return (
            f"At least {percent(certificate.bands[0]['bound'])} of all moments are not followed by a failure {steps}."
            " That is an average over moments, and an episode has many."
        )
    return (
        f"The states fall into {len(certificate.bands)} bands. In each, the share of moments that no failure follows "
        f"{steps} is at least the band's bound. That is an average over the band, and no promise for one state."
    )


def band_rows(certificate: Certificate) -> list[tuple[str, str, str]]:
    """Each band's bound, its share of moments and its measured safety."""
    return [
        (
            round_down(band["bound"]),
            f"{band['share']:.1%}",
            "-" if band["measured"] is None else round_down(band["measured"]),
        )
        for band in certificate.bands
    ]


def exit_share(certificate: Certificate) -> float:
    """The share of draws that exited, with every state weighing the same."""
    details = certificate.details
    return float(details.get("exit_share", details["exits"] / details["draws"]))


def exits(certificate: Certificate) -> str:
    """How many draws exited, and from where."""
    details = certificate.details
    did = "failed" if "unsafe" in certificate.provenance else "left the safe set"
    text = f"{details['exits']:,} of {details['draws']:,} draws {did}"
    if "exit_share" in details:
        text += f" ({details['exit_share']:.2%} of a state's draws on average, since some states got more)"
    if certificate.certified or not certificate.state_names:
        return f"{text}."
    examples = ", ".join(list(dict.fromkeys(map(show_state, certificate.counterexamples)))[:_SHOWN])
    return f"{text}, for example from {examples}." if examples else f"{text}."


def episodes_seen(certificate: Certificate) -> list[str]:
    """How many of the episodes failed that a method on states ran or read."""
    failed, count = certificate.n_failed, certificate.n_episodes
    if certificate.episode_safety or not count:
        return []
    text = f"{failed:,} of {count:,} episodes failed"
    if not failed:
        return [f"{text}."]
    rates = percent(float(lower_bound(failed, count, 0.995))), percent_up(float(upper_bound(failed, count, 0.995)))
    return [
        f"{text}, which by itself puts the rate between {rates[0]} and {rates[1]} with confidence 99%. A high bound "
        "on the next steps does not make an episode safe; Episodes certifies that."
    ]


def about_endings(certificate: Certificate) -> list[str]:
    """The endings that were neither clearly safe nor clearly a failure, and how they were counted."""
    details, found = certificate.details, []
    unsettled, inside, cut_short = (
        details.get(name, 0) for name in ("unsettled_episodes", "ended_inside", "cut_short")
    )
    if certificate.episode_safety:
        return (
            [f"{unsettled:,} episodes terminated inside the safe set, and count as failed. {_SETTLE}"]
            if unsettled
            else []
        )
    if cut_short:
        found.append(
            f"{cut_short:,} draws count as exits because the episode ended inside the safe set before the horizon of "
            f"{certificate.horizon} steps did."
        )
    if inside:
        found.append(
            f"In {inside:,} of {details['draws']:,} draws the env terminated inside the safe set. On the "
            "horizon's last "
            f"step that counts as safe, so if those are crashes, the bound hides them. {_SETTLE}"
        )
    elif unsettled:
        found.append(f"{unsettled:,} of {details['episodes']:,} episodes terminated inside the safe set. {_SETTLE}")
    return found


def _episode_cautions(certificate: Certificate) -> list[str]:
    details, found = certificate.details, list(certificate.details["doubts"])
    if details["unsafe_starts"]:
        found.append(f"{details['unsafe_starts']:,} of the failed episodes were unsafe from their start.")
    if details["cut_off_episodes"]:
        found.append(
            f"{details['cut_off_episodes']:,} more episodes were cut off before their end. Each counts as failed for "
            "the lower bounds, and as safe for the upper one."
        )
    stop = {"interrupt": "Ctrl-C stopped the run", "requirement": "The run stopped once the requirement was settled"}
    if details["stopped_by"] in stop:
        found.append(f"{stop[details['stopped_by']]}. The statements hold for any number of episodes.")
    if not certificate.state_names:
        found.append(
            "The observation has no usable numbers, so there is no forecast. For one, pass features=, a function "
            "from (obs, info) to a few numbers (--features)."
        )
    elif len(certificate.bands) == 1 and certificate.n_failed:
        found.append("The first episodes showed too little to tell risky states from safe ones, so there is one band.")
    return found


def cautions(certificate: Certificate) -> list[str]:
    """What a reader must know beside the guarantee."""
    found, details, record = about_endings(certificate), certificate.details, certificate.provenance
    if certificate.episode_safety:
        found += _episode_cautions(certificate)
    elif certificate.certified and certificate.mean_bound < 0.01:
        found.append("This bound is vacuous: it is 0 or nearly 0 everywhere, so it says nothing about safety.")
    elif certificate.certified and certificate.mean_bound < 0.5:
        found.append(
            "This bound is close to vacuous: its mean is below 0.5. The system is unsafe, or the samples too few."
        )
    elif certificate.certified and details["vacuous_share"] >= 0.001:
        found.append(f"The bound is 0, and so vacuous, on about {details['vacuous_share']:.1%} of states.")
    if (
        certificate.certified
        and not certificate.episode_safety
        and 1 - exit_share(certificate) < certificate.mean_bound
    ):
        found.append(
            f"Only {percent(1 - exit_share(certificate))} of the draws were safe, which is less than the mean bound. "
            "The exits may all lie in the states that the guarantee excepts."
        )
    if details.get("ended_safely"):
        found.append(f"In {details['ended_safely']:,} draws the episode ended safely before the horizon did.")
    if record["env"] is None:
        units = "episodes are" if certificate.episode_safety else "states are"
        found.append(f"It rests on your word that the logged {units} independent draws from one distribution.")
    return [*found, *record["notes"]]


def least_safe(certificate: Certificate) -> list[tuple[str, str]]:
    """The least safe states found, each with its bound."""
    pairs = zip(certificate.least_safe_states, certificate.details["least_bounds"], strict=True)
    return list({show_state(state): round_down(bound) for state, bound in pairs}.items())


def sample_size(certificate: Certificate) -> str:
    """The samples that carry the guarantee, and all the steps spent."""
    if certificate.episode_safety:
        sample = f"{certificate.n_episodes:,} episodes with {certificate.details['episode_steps']:,} steps"
    else:
        more = " or more" if "exit_share" in certificate.details else ""
        sample = f"{certificate.n_states:,} states x {certificate.n_draws:,}{more} draws"
    return f"{sample}; {certificate.steps:,} simulator steps"


def summary(certificate: Certificate) -> str:
    """The whole certificate in a few lines."""
    title = certificate.provenance["method"]["title"]
    if certificate.episode_safety:
        lines = [guarantee(certificate), f"{title} bounded that for {subject(certificate)}. {failure(certificate)}"]
        lines.append(forecast(certificate))
        if len(certificate.bands) > 1:
            rows = [("bound", "moments", "measured"), *band_rows(certificate)]
            lines += ["  {:<6}  {:>7}  {:>8}".format(*row) for row in rows]
        if finished := certificate.details.get("finished_episodes"):
            lines.append(f"{finished:,} episodes terminated with no failure, and count as safe.")
        lines += cautions(certificate)
    else:
        outcome = "Certified" if certificate.certified else "Not certified"
        lines = [f"{outcome} by {title}: {subject(certificate)}.", guarantee(certificate), *episodes_seen(certificate)]
        if certificate.certified:
            lines.append(f"Mean bound: {round_down(certificate.mean_bound)}. {exits(certificate)}")
        if len(certificate.least_safe_states):
            lowest = "; ".join(f"{bound} at {state}" for state, bound in least_safe(certificate)[:_SHOWN])
            lines.append(f"Least safe states: {lowest}.")
        lines += [*cautions(certificate), failure(certificate)]
    lines.append(f"Samples: {sample_size(certificate)}; seed {certificate.seed}.")
    return "\n".join(lines)
