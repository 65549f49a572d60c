"""JSON Lines, and JSON documents: a list of rows, a mapping of columns, or a report with its rows somewhere inside."""

import json
from collections.abc import Mapping
from typing import Any

from safegym.errors import ArgumentError
from safegym.logs.formats.parts import stored, table_of
from safegym.logs.formats.tables import ArrayTable, Table, columns_of, flattened


def json_table(text: str, source: str) -> Table:
    """The table in some JSON."""
    try:
        document = json.loads(text)
    except ValueError:
        document = _lines(text, source)
    if not isinstance(document, dict):
        return ArrayTable.of(source, flattened(columns_of(document)))
    episodes = _lerobot_episodes(document) or _leaderboard_routes(document)
    if episodes:
        table = ArrayTable.of(source, flattened(episodes))
        table.rows = "episode"
        return table
    arrays = flattened(document)
    if any(name.startswith("next_") for name in arrays):  # their shapes are checked as those of transitions
        return ArrayTable.of(source, arrays)
    return table_of(source, {name: stored(values) for name, values in arrays.items()})


def _lines(text: str, source: str) -> list[Any]:
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                rows.append(json.loads(line))
        except ValueError as error:
            raise ArgumentError(f"{source}, line {number} is not whole JSON ({error}). Mend or remove it.") from None
    return rows


def _leaderboard_routes(document: Mapping[str, Any]) -> dict[str, Any] | None:
    """The CARLA leaderboard has a record for each route."""
    checkpoint = document.get("_checkpoint")
    if isinstance(checkpoint, Mapping) and checkpoint.get("records"):
        return {"_checkpoint.records": checkpoint["records"]}
    return None


def _lerobot_episodes(document: Mapping[str, Any]) -> dict[str, Any] | None:
    """LeRobot's `eval_info.json` has a record for each episode, or one for each task with a list for each metric."""
    if document.get("per_episode"):
        return {"per_episode": document["per_episode"]}
    episodes = []
    for task in document.get("per_task") or ():
        metrics = task.get("metrics") if isinstance(task, Mapping) else None
        if not isinstance(metrics, Mapping) or "successes" not in metrics:
            return None
        count = len(metrics["successes"])
        # Videos are kept of some episodes only.
        lists = {name: values for name, values in metrics.items() if isinstance(values, list) and len(values) == count}
        for episode in range(count):
            episodes.append({**task, "metrics": {name: values[episode] for name, values in lists.items()}})
    return {"per_task": episodes} if episodes else None
