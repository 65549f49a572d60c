"""Noticing that a log pools groups of episodes, such as those of several policies, that fail at different rates."""

import numpy as np

from safegym.logs.columns import names_a_group
from safegym.logs.endings import JudgedEpisodes
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.stats.independence import group_chance
from safegym.utils.validation import Array

_MOST_GROUPS = 50
_DIFFERENT = 1e-3  # the chance that some column is named although all groups fail alike
_SHOWN_GROUPS = 5


def about_groups(judged: JudgedEpisodes) -> list[str]:
    """A doubt for the column of labels whose groups differ most plainly, if any do."""
    known = ~episode_unknown(judged.endings)
    failed = episode_failed(judged.endings)[known]
    columns = judged.log.labels
    found = []
    for name, column in columns.items():
        firsts = column[judged.firsts]
        groups, members, sizes = np.unique(firsts[known], return_inverse=True, return_counts=True)
        if not 1 < len(groups) <= _MOST_GROUPS or np.any(firsts != column[judged.rows.ordered.lasts]):
            continue
        failures = np.bincount(members, failed, len(groups)).astype(int)
        tells_the_outcome = np.all((failures == 0) | (failures == sizes)) and not names_a_group(name)
        chance = group_chance(failures, sizes) * len(columns)
        if chance < _DIFFERENT and not tells_the_outcome:
            found.append((chance, _in_words(name, groups, failures, sizes)))
    return [min(found)[1]] if found else []


def _in_words(name: str, groups: Array, failures: Array, sizes: Array) -> str:
    values = [f"{group:g}" if groups.dtype.kind == "f" else repr(group) for group in groups.tolist()]
    worst_first = np.argsort(-failures / sizes, kind="stable")
    shown = [*worst_first[:-1][: _SHOWN_GROUPS - 1], worst_first[-1]]
    counts = ", ".join(f"{failures[group]:,} of {sizes[group]:,} for {values[group]:.40}" for group in shown)
    column = name if name.isidentifier() else f"`{name}`"
    return (
        f"The groups of the column {name!r} fail at different rates: {counts}. The result is about their mixture, and "
        f'about none of them. Certify one with where="{column} == {values[shown[0]]:.40}" (--where), or compare them '
        f"with choose_data(log, by={name!r}) (choose --data LOG --by)."
    )
