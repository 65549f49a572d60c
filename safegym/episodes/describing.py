"""What a result says of the run of episodes behind it."""

import math

import numpy as np

from safegym.episodes.stream import EpisodeStream
from safegym.problem.provenance import Provenance
from safegym.problem.rule import TRUNCATED
from safegym.simulators.describing import describe_after_use, policy_notes
from safegym.utils.validation import Array


def doubts_about(stream: EpisodeStream) -> list[str]:
    """Reasons not to rely on the statements."""
    problem = stream.live.problem
    is_varied = "ranges" in problem.provenance  # then the agent's own recorded returns are no measure
    doubts = stream.evidence.doubts({} if is_varied else problem.given_policy.origin)
    if misses_steps(stream) and "known_condition" in problem.provenance:
        doubts.append(
            "safegym chose the failure condition, and a wrapper hides some of the env's steps from it. So failures may "
            "have gone unseen. Have that wrapper report them in info, and state the condition as unsafe= (--unsafe)."
        )
    return doubts


def misses_steps(stream: EpisodeStream) -> bool:
    """Whether a wrapper hides steps at which the rule might have found a failure. An ending is always passed on."""
    return stream.evidence.hides_steps and not stream.rule.sources.isdisjoint({"obs", "state", "info"})


def count_truncated_early(stream: EpisodeStream, lengths: Array, endings: Array) -> int:
    """How many episodes the env truncated before its time limit, or before the longest one ended if it states none."""
    limit = stream.live.problem.cut_after or (None if stream.evidence.hides_steps else stream.live.time_limit)
    return int(np.sum((endings == TRUNCATED) & (lengths < (limit or lengths.max()))))


def cut_at(stream: EpisodeStream) -> int | None:
    """The steps after which safegym itself ended some episodes, if it did."""
    longest = stream.live.longest_episode
    return longest if stream.live.problem.cut_after or stream.schedule.lengths.longest >= longest else None


def describe_run(stream: EpisodeStream) -> Provenance:
    """The provenance of a run whose last checks have passed."""
    live = stream.live
    route = stream.route
    provenance = describe_after_use(live)
    if stream.schedule.lengths.longest > provenance["states"]["episode_steps"]:  # a wrapper spreads the time limit out
        provenance["states"] = provenance["states"] | {"episode_steps": live.longest_episode}

    if misses_steps(stream):
        provenance["hidden_steps"] = True
    optimisations = route.optimisations()
    checks = list(stream.remarks)
    if stream.evidence.replays_agree:
        optimisations.insert(0, "a seed for each episode")
        checks.append("Episodes that were run again alone agreed at every step.")
    if live.batched:
        kind = "batched"
    else:
        kind = "vector" if route.twin else "episodes"
    return provenance | {
        "route": kind,
        "copies": route.copies,
        "episode_route": route.changed(one_env=False).to_dict() | {"series": stream.series, "stage": stream.stage},
        "shortcuts": optimisations,
        "checks": checks,
        "replay_caution": stream.evidence.replay_caution(stream.has_several_envs),
        "notes": _notes(stream),
    }


def _notes(stream: EpisodeStream) -> list[str]:
    live = stream.live
    limits = stream.schedule.limits
    notes = [*stream.notes, *policy_notes(live), *stream.plan.dropped]
    if live.batched and not limits.budget and stream.steps > (limits.steps or math.inf):
        size = live.first.size
        notes.append(f"The default budget grew to {stream.steps:,} steps, to hold an episode of all {size:,} slots.")
    if live.batched and (stream.options.asks_for_workers or live.problem.other_envs):
        notes.append("A batched env runs in this process, so the workers were not used.")
    if stream.evidence.repeats.all_alike and live.problem.dimension:
        notes.append("All episodes looked the same, so the result is about that one episode.")
    return notes
