"""What a result records of where it came from. These are plain mappings, and files hold them as they are."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from safegym.problem.gymnasium_names import observation_names


class StatesRecord(TypedDict, total=False):
    """The distribution of the states, or of the episodes' starts."""

    kind: str  # "uniform", "visited", "initial", "set", "function", "state" or "recorded"
    name: str  # of a function, with its fingerprint
    fingerprint: str
    state: Sequence[float]
    set: Mapping[str, Any]
    among: Mapping[str, Any]  # a set of safe starts, outside which a start was drawn again
    cut_after: int
    episode_steps: int  # the most that an episode may take
    horizon_given: bool
    independent: bool
    # Of a log:
    file: str
    rows: int
    by_episode: bool
    has_no_steps: bool
    state_columns: Sequence[str] | None
    next_columns: Sequence[str] | None
    episode_column: str | None
    row_meaning: str | None
    where: str
    group: Sequence[str]  # a column and one of its values
    time_limit: int | None


class MethodRecord(TypedDict):
    """A method and its settings."""

    name: str
    title: str
    settings: Mapping[str, Any]


class Provenance(TypedDict, total=False):
    """The system, the question and the run behind a result. A key with nothing to say is left out."""

    # The system. A log has None for the env and the policy.
    env: Any
    policy: Any
    default_policy: bool
    env_package: str
    time_limit: int | None
    own_time_limit: bool
    ranges: Mapping[str, tuple[float, float]]
    origin: Mapping[str, Any]  # the files and flags that would load the system again
    # The question.
    states: StatesRecord
    state_names: Sequence[str]
    single_precision: Sequence[int]
    features: str | Mapping[str, str]
    unsafe: Mapping[str, Any]
    success: Mapping[str, str]
    measures: Mapping[str, Mapping[str, Any]]
    endings: str
    known_condition: str  # whose condition of failure was used, where the user stated none
    memory: Mapping[str, Any]
    # The run.
    method: MethodRecord
    route: str
    copies: int
    episode_route: Mapping[str, Any]
    shortcuts: Sequence[str]
    checks: Sequence[str]
    notes: Sequence[str]
    replay_caution: str | None
    hidden_steps: bool
    functions_remember: bool
    unknown_reasons: Sequence[str]
    chosen_among: int
    versions: Mapping[str, str]
    date: str


def shown_names(record: Provenance) -> list[str]:
    """The coordinates as the env or Gymnasium names them; one that has no name as a condition would index it."""
    names = record["state_names"]
    if record["env"] is None or record["env"]["id"].startswith("safegym/"):  # those do call theirs x1, x2 and so on
        return list(names)
    array = "obs" if record.get("features") == "observation" else "state"
    others = observation_names(record["env"])
    if len(others) != len(names) or isinstance(record.get("features"), Mapping):
        others = [f"{array}[{index}]" for index in range(len(names))]
    return [others[index] if name == f"x{index + 1}" else name for index, name in enumerate(names)]
