"""The format of a certificate's file: how the fields of each kind are laid out, in every version.

Results stand under `details`, by the keys below. A later version has only added keys, and leaves out those that have
nothing to say. So an older file is read as it is, and is written back the same, which keeps its audits valid.
"""

from collections.abc import Mapping
from typing import Any

FORMAT, VERSION = "safegym-certificate", 4

_COMMON = {"vacuous_share": "vacuous_share", "least_bounds": "least_bounds"}
_OF_EPISODES = _COMMON | {
    "episode_safety": "episode_safety",
    "n_episodes": "episodes",
    "n_failed": "failed_episodes",
    "n_unsettled": "unsettled_episodes",
    "n_finished": "finished_episodes",
    "n_unsafe_starts": "unsafe_starts",
    "n_cut_off": "cut_off_episodes",
    "episode_steps": "episode_steps",
    "longest_episode": "longest_episode",
    "stopped_by": "stopped_by",
    "bands": "bands",
    "failures": "failures",
    "model": "model",
    "importances": "importances",
    "warning_lead": "warning_lead",
    "approach": "approach",
    "warning_table": "warnings",
    "warned_episodes": "warned_episodes",
    "doubts": "doubts",
}
_OF_EPISODES_SINCE_3 = {
    "n_lost": "lost_episodes",
    "n_not_a_number": "not_a_number",
    "kinds": "kinds",
    "warning": "warning",
    "no_warning": "no_warning",
    "cut_at": "cut_at",
    "dependent": "dependent",
    "n_truncated_early": "truncated_early",
}
_OF_STATES = _COMMON | {
    **{name: name for name in ("draws", "exits", "cut_short", "remark", "exit_share", "ended_inside", "ended_safely")},
    **{name: name for name in ("redrawn", "starts", "dropped_rows", "rows", "sampled_box")},
    "episodes_seen": "episodes",
    "episodes_failed": "failed_episodes",
    "episodes_unsettled": "unsettled_episodes",
}
# A file of episodes has these too, since the other kind does. They follow from its other fields.
_IMPLIED_FOR_EPISODES = ("certified", "state_fraction", "n_draws", "draws", "exits", "cut_short", "remark")


def is_of_episodes(stored: Mapping[str, Any]) -> bool:
    """Whether a file holds a certificate of whole episodes."""
    return "episode_safety" in stored["details"]


def tells_of_dependence(doubt: str) -> bool:
    """Whether a doubt says that episodes depend on earlier ones. Before version 4, files had only its words."""
    has_a_pattern = doubt.startswith(("Failures drift", "Failures cluster", "Failures cycle"))
    return has_a_pattern or (doubt.startswith("An episode depends") and "The env carries" in doubt)


def _details(fields: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: fields[name] for name, key in keys.items() if fields[name] is not None}


def episode_details(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The `details` of a certificate of episodes with these fields."""
    added = {key: fields[name] for name, key in _OF_EPISODES_SINCE_3.items() if fields[name]}
    as_draws = {"draws": fields["n_episodes"], "exits": fields["n_failed"], "cut_short": 0, "remark": ""}
    return _details(fields, _OF_EPISODES) | added | as_draws | dict(fields["other_findings"])


def state_details(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The `details` of a certificate of states with these fields."""
    return {**fields["method_figures"], **_details(fields, _OF_STATES)}


def fields_of(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the certificate in a file of any version, with its safe set and its bound still as plain data."""
    details, fields = dict(stored["details"]), {name: value for name, value in stored.items() if name != "details"}
    keys = _OF_EPISODES | _OF_EPISODES_SINCE_3 if is_of_episodes(stored) else _OF_STATES
    fields |= {name: details.pop(key) for name, key in keys.items() if key in details}
    if is_of_episodes(stored):
        fields["other_findings"] = {name: value for name, value in details.items() if name not in _IMPLIED_FOR_EPISODES}
        return {name: value for name, value in fields.items() if name not in _IMPLIED_FOR_EPISODES}
    return fields | {"method_figures": details}
