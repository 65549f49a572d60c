"""What a stored chunk of episodes says beside its records, in every version."""

import json
from typing import Any

from safegym.utils.validation import Columns


def noticed_in(columns: Columns, has_copies: bool) -> dict[str, Any]:
    """What was noticed while a chunk ran, as today's version holds it.

    Args:
        has_copies: Whether the folder's route runs episodes side by side.
    """
    noticed: dict[str, Any] = json.loads(columns["noticed"][0]) if "noticed" in columns else {}
    noticed["changed"] = [*map(json.loads, columns.get("changed", ())), *noticed.get("changed", ())]
    carried = noticed.get("carried", {})
    if "growth" in carried:
        # Version 3 let copies of an env count their episodes, and a folder keeps its route.
        counters = [] if has_copies else list(carried["growth"])
        noticed["carried"] = {"changed": [*carried["untried"], *counters], "irregular": []}
    return noticed
