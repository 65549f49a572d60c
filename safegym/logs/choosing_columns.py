"""Which columns of a table are read, and as what. Only one that is used can cause a refusal."""

import dataclasses
from collections.abc import Collection

from safegym.errors import ArgumentError
from safegym.logs.columns import Layout, Needs, find_state_columns, kind_of, label_columns, other_numbers, usable_roles
from safegym.logs.formats.tables import Kind, Table
from safegym.logs.log import ACTION, key_of
from safegym.problem.names import listed
from safegym.utils.validation import Array

SPARE_ROLES = ("reward", "cost", "seed")  # no episode is told apart by these


@dataclasses.dataclass(frozen=True)
class ChosenColumns:
    """The names of a table's columns, by what they are taken for.

    Attributes:
        states_by_default: Whether the state is simply every column of numbers that has no other role.
        extra: The others that a condition may name.
        labels: Those that may sort the episodes into groups.
    """

    states: list[str]
    states_by_default: bool
    nexts: list[str]
    roles: dict[str, str]
    actions: list[str]
    extra: list[str]
    labels: list[str]

    def kinds(self) -> dict[str, Kind]:
        """What the cells of each are read as."""
        kinds: dict[str, Kind] = dict.fromkeys([*self.extra, *self.actions, *self.labels], "optional")
        kinds |= {name: kind_of(role) for role, name in self.roles.items()}
        kinds |= dict.fromkeys(self.states, "optional" if self.states_by_default else "state")
        return kinds | dict.fromkeys(self.nexts, "next")

    def among(self, names: Collection[str]) -> "ChosenColumns":
        """Those that have one of these names."""
        return dataclasses.replace(
            self,
            states=[name for name in self.states if name in names],
            roles={role: name for role, name in self.roles.items() if name in names},
            actions=[name for name in self.actions if name in names],
            extra=[name for name in self.extra if name in names],
            labels=[name for name in self.labels if name in names],
        )


def chosen_columns(table: Table, layout: Layout, needs: Needs) -> ChosenColumns:
    """Find what each column is, from the names and a few rows."""
    named_states, nexts = find_state_columns(table, layout)
    roles = usable_roles(table, layout, needs, named_states, nexts)
    states = named_states or other_numbers(table, roles.values())
    if not states and not needs.names:
        raise ArgumentError(f"{table.source} has no columns for a state among {listed(table.names)}. {layout.expected}")
    others = [name for name in table.names if name and name not in (*states, *nexts, *roles.values())]
    actions = [name for name in others if ACTION.fullmatch(key_of(name))]
    if needs.uses("action"):
        for name in set(actions) & set(table.refusals):
            raise ArgumentError(table.refusals[name])
    elif needs.names is not None:
        actions = []
    return ChosenColumns(
        states=states,
        states_by_default=not named_states,
        nexts=nexts,
        roles=roles,
        actions=[name for name in actions if name not in table.refusals],
        extra=[name for name in others if (needs.names is None or needs.uses(name)) and name not in table.refusals],
        labels=[] if table.header else label_columns(table, needs, [*named_states, *nexts, *roles.values()]),
    )


def read_what_fits(table: Table, chosen: ChosenColumns, needs: Needs) -> dict[str, Array]:
    """The columns that are needed, and those of the others that can be read. `table.unreadable` has the rest."""
    kinds = chosen.kinds()
    needed = {name for name in kinds if needs.uses(name) or table.header} | set(chosen.nexts)
    if needs.whole_state or not chosen.states_by_default:
        needed |= set(chosen.states)
    if needs.uses("action"):
        needed |= set(chosen.actions)
    if needs.uses("reward") and "reward" in chosen.roles:
        needed.add(chosen.roles["reward"])

    def leave_out(name: str, error: ArgumentError) -> None:
        if name in needed:
            raise error
        table.unreadable[name] = error

    keys = list(map(key_of, table.names))
    for name in kinds:
        if keys.count(key_of(name)) > 1:
            leave_out(name, ArgumentError(f"{table.source} has two columns named {name!r}. Rename one."))
    readable = {name: kind for name, kind in kinds.items() if name not in table.unreadable}
    values = table.read(readable, spare=set(readable) - needed)
    for name in [chosen.roles[role] for role in SPARE_ROLES if chosen.roles.get(role) in values]:
        if values[name].dtype.kind not in "fb":
            example = values.pop(name).flat[0]
            leave_out(name, ArgumentError(f"In {table.source}, `{name}` holds {example!s:.40}. Give numbers."))
    return values
