"""How episodes are run: by the plain loop, or with optimisations that a replay has to earn."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from safegym.introspection.generators import stream_of
from safegym.policies.base import Policy
from safegym.simulators import twin
from safegym.simulators.live import LiveEnvs
from safegym.simulators.makers import is_env
from safegym.simulators.noise import EpisodeSeeder

DEFAULT_COPIES = 64


@dataclasses.dataclass(frozen=True)
class EpisodeRoute:
    """The optimisations that are taken, and what has been learned of the env. A run folder keeps it.

    Attributes:
        copies: The episodes that run side by side, so that one call of the policy serves them all.
        twin: Whether they run in the env's native vector env.
        arrays: Whether the policy's network is run by NumPy.
        one_env: Whether all episodes must follow each other in one env, whatever workers there are.
        passes_seed: Whether `reset` is given each episode's seed, since the env makes its generator from that alone.
        loses_last: Whether the observation that ends an episode is the next one's first.
        skips_first: Whether a batched env cuts its slots' first episodes short, so that those are passed over.
        in_waves: Whether a batched env does not reset its slots itself, so that all are reset when the last is over.
        format_v2: Whether episodes are seeded as under format version 2: by `reset(seed=...)`, in waves.
    """

    copies: int = 1
    twin: bool = False
    arrays: bool = False
    one_env: bool = False
    passes_seed: bool = False
    loses_last: bool = False
    skips_first: bool = False
    in_waves: bool = False
    format_v2: bool = False

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "EpisodeRoute":
        """The inverse of `to_dict`. Other keys are passed over."""
        fields = {field.name: stored[field.name] for field in dataclasses.fields(EpisodeRoute) if field.name in stored}
        return EpisodeRoute(**fields, format_v2=stored.get("released", False))

    def to_dict(self) -> dict[str, Any]:
        """The route as files hold it."""
        stored = dataclasses.asdict(self)
        stored["released"] = stored.pop("format_v2")
        return stored

    def changed(self, **changes: Any) -> "EpisodeRoute":
        """The route with some fields replaced."""
        return dataclasses.replace(self, **changes)

    def optimisations(self) -> list[str]:
        """The optimisations in words, beside a seed for each episode."""
        named = {
            f"{self.copies} episodes side by side": self.copies > 1,
            "the env's native vector env": self.twin,
            "the policy's network run by NumPy": self.arrays,
        }
        return [name for name, taken in named.items() if taken]


def fastest_route(live: LiveEnvs, wanted_copies: int | None, remarks: list[str]) -> EpisodeRoute:
    """The route with every optimisation that may gain something. `remarks` is told why one is not even tried."""
    policy = live.policy
    route = EpisodeRoute(arrays=policy.runs_as_arrays)
    if live.batched or wanted_copies == 1:
        return route
    if not (policy.batched and (policy.costly or policy.pure)):
        if wanted_copies:
            remarks.append("One env runs at a time whatever copies= says, since the policy takes no batches.")
        return route
    copies = wanted_copies or DEFAULT_COPIES
    if reason := live.second_env_obstacle:
        remarks.append(f"One env runs at a time, since {reason}.")
        return route
    if twin.has_twin(live.single.env):
        reason = _why_not_the_twin(live)
        if reason is None:
            return route.changed(copies=copies, twin=True)
        remarks.append(f"The native vector env is not used, since {reason}.")
    return without_twin(live, route.changed(copies=copies), wanted_copies, remarks)


def without_twin(live: LiveEnvs, route: EpisodeRoute, wanted_copies: int | None, remarks: list[str]) -> EpisodeRoute:
    """The route with separate copies of the env in place of its twin, if those gain something."""
    if not (wanted_copies or live.policy.costly):
        return route.changed(copies=1, twin=False)
    if is_env(live.problem.env):
        remarks.append("One env runs at a time, since a live env is never copied. An id or a function would be faster.")
        return route.changed(copies=1, twin=False)
    return route.changed(twin=False)


def _why_not_the_twin(live: LiveEnvs) -> str | None:
    problem = live.problem
    if "info" in problem.rule.sources or callable(problem.features) or live.policy.needs_masks:
        return "its info, its masks and your functions need a single env"
    try:
        if reason := twin.why_another_system(live.single.env):
            return reason
        return None if twin.can_follow_seeds(live.vector_env(1)) else "no seed would bring one of its episodes back"
    except Exception as error:  # the single env is there to fall back on
        return f"trying it raised {type(error).__name__}"


def policy_on(route: EpisodeRoute, live: LiveEnvs) -> Policy | None:
    """The policy that stands in for the problem's, where that runs as arrays and must not."""
    return live.problem.given_policy.without_arrays() if live.policy.runs_as_arrays and not route.arrays else None


def reseeded_generators(live: LiveEnvs) -> tuple[list[str], list[str]]:
    """The generators that a reset with no seed makes anew: from fresh entropy, and always from one seed.

    It takes no step, and one reset for most envs.
    """
    env = live.single

    def streams_after_reset(seed: int, argument: int | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
        EpisodeSeeder(env.env, live.noise, passes_seed=False).prepare(seed)
        before = {path: stream_of(one) for path, one in live.noise.generators(env.env).items()}
        env.reset(argument)
        return before, {path: stream_of(one) for path, one in live.noise.generators(env.env).items()}

    put_in, first = streams_after_reset(1)
    # A Mersenne Twister's table turns over at its first draw, so more is needed to tell that from a new seed.
    suspects = [path for path in first if first[path] != put_in.get(path)]
    if not suspects:
        return [], []
    again, other = streams_after_reset(1)[1], streams_after_reset(2)[1]
    follow_the_argument = [path for path in suspects if first[path] != again.get(path)]
    fixed = [path for path in suspects if first[path] == again.get(path) == other.get(path)]
    if fixed:
        one, two = streams_after_reset(1, argument=1)[1], streams_after_reset(1, argument=2)[1]
        follow_the_argument += [path for path in fixed if one.get(path) != two.get(path)]
    return follow_the_argument, [path for path in fixed if path not in follow_the_argument]


def first_route(live: LiveEnvs, wanted_copies: int | None, remarks: list[str]) -> tuple[EpisodeRoute, list[str]]:
    """The route that a run tries first, and the generators that every reset seeds with the same value."""
    route = fastest_route(live, wanted_copies, remarks)
    if live.batched or live.exclusive:
        return route, []
    follow_the_argument, fixed = reseeded_generators(live)
    return route.changed(passes_seed=bool(follow_the_argument)), fixed
