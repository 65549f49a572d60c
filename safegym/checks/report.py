"""The checks that run before sampling, and the route that they choose."""

import re
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from safegym.checks import reached_states, set_states
from safegym.checks.trials import Prober
from safegym.environment.noise import borrowed_globals, stream
from safegym.errors import ArgumentError
from safegym.helpers.objects import fingerprint
from safegym.safety.sets import Region
from safegym.sampling.by_episode import EpisodeSimulator
from safegym.sampling.by_reset import ResetSimulator
from safegym.sampling.by_vector import VectorSimulator
from safegym.sampling.chunks import Route, Simulator
from safegym.sampling.problem import Loop

UNSEEN_GENERATOR = (
    "The env's seed drives a generator that cannot be reseeded in mid-episode, so only one draw of each state is "
    "sound. For more, and tighter bounds, draw all noise from the env's np_random."
)
_COPIES_FOR_COSTLY_POLICY = 64
_WRAPPERS_WITH_MEMORY = {"FrameStackObservation", "DelayObservation", "StickyAction", "TimeAwareObservation"}
_SIMULATORS: dict[str, type[Simulator]] = {
    "vector": VectorSimulator,
    "reset": ResetSimulator,
    "snapshot": EpisodeSimulator,
    "replay": EpisodeSimulator,
}
_ROUTES = {
    "vector": "States are set in the env's native vector env.",
    "reset": "States are set by reset, beneath the env's wrappers.",
    "snapshot": "Draws start from copies of the env, which went on exactly as the original did.",
    "replay": "Draws start by replaying the episode from its seed, then take fresh noise.",
}


@dataclass(frozen=True)
class CheckReport:
    """What the checks found. They raise where sampling would be unsound."""

    route: Route
    findings: tuple[str, ...]
    deterministic: bool | None  # None where no step was taken
    has_memory: bool
    single_draws: bool  # draws from one state might share noise that cannot be reseeded
    steps: int
    behaviour: str | None  # a digest of the trials, which tells an edited env from the one it was


def simulator_for(loop: Loop, route: Route) -> Simulator:
    """The simulator that follows a route."""
    return _SIMULATORS[route.kind](loop, route)


class Checker:
    """Checks a loop. `most_steps` is known before `run` spends any."""

    def __init__(self, loop: Loop, seed: int, *, copies: int | None = None, thorough: bool = False) -> None:
        self._loop, self._copies = loop, copies
        self._prober = Prober(loop, stream(seed, "checks"))
        with borrowed_globals():
            self._vouched = set_states.is_vouched_for(self._prober)
        self._takes_steps = thorough or not self._vouched
        stepping = set_states.MAX_STEPS if loop.recipe.sets_states else reached_states.MAX_STEPS
        self.most_steps = stepping + reached_states.MAX_STEPS // 5 if self._takes_steps else 0

    def run(self) -> CheckReport:
        """Run the checks, leaving the global generators as they were."""
        prober = self._prober
        with borrowed_globals():
            prober.seed_everything(self._loop.lane, prober.seed())
            route, varied = self._for_set_states() if self._loop.recipe.sets_states else self._for_episodes()
        varied |= prober.unseen_generator
        deterministic = not (varied or prober.noise_sources) if self._takes_steps else None
        if prober.noise_sources:
            sources = re.sub(r"(env\.)+", "env.", ", ".join(sorted(prober.noise_sources)))
            prober.findings.append(f"Noise comes from {sources}, and differs between draws.")
        elif prober.unseen_generator:
            prober.findings.append(UNSEEN_GENERATOR)
        elif self._takes_steps:
            prober.findings.append(
                "The noise differs between draws."
                if varied
                else "The loop is deterministic as far as was seen: each state is either safe or not."
            )
        has_memory = prober.policy_has_memory or any(
            wrapper["class"] in _WRAPPERS_WITH_MEMORY for wrapper in self._loop.recipe.identity["wrappers"]
        )
        repeatable = route.reproducible and self._takes_steps
        behaviour = fingerprint([path.astype(np.float32) for path in prober.paths[:2]]) if repeatable else None
        findings = (*prober.findings, _ROUTES[route.kind])
        return CheckReport(route, findings, deterministic, has_memory, prober.unseen_generator, prober.steps, behaviour)

    def _for_set_states(self) -> tuple[Route, bool]:
        prober, recipe = self._prober, self._loop.recipe
        states = set_states.check_states(prober)
        reproducible, varied = set_states.check_steps(prober, states) if self._takes_steps else (True, False)
        if self._vouched or (reproducible and set_states.vector_agrees(prober, states, varied)):
            plain = recipe.policy.pure and recipe.states == "uniform" and not isinstance(recipe.safe_set, Region)
            return Route("vector", pure=self._vouched and plain), varied
        return Route("reset", self._count_copies(None), reproducible=reproducible), varied

    def _for_episodes(self) -> tuple[Route, bool]:
        outside_noise = reached_states.check_replay(self._prober)
        visited, horizon = self._loop.recipe.states == "visited", self._loop.recipe.horizon
        # Such a draw repeats its episode's future, and a future that ends early and safely is picked more often.
        if visited and horizon > 1 and self._prober.unseen_generator:
            raise ArgumentError(
                f"horizon={horizon} under states='visited' could understate the risk, because the env's seed drives a "
                "generator that cannot be reseeded in mid-episode. Use horizon=1 or states='initial', or draw all "
                "noise from the env's np_random."
            )
        faithful = reached_states.copy_is_faithful(self._prober) if visited else None
        return Route(
            "snapshot" if faithful else "replay", self._count_copies(faithful), outside_noise=outside_noise
        ), False

    def _count_copies(self, faithful: bool | None) -> int:
        loop = self._loop
        wanted = self._copies or (_COPIES_FOR_COSTLY_POLICY if loop.recipe.policy.costly else 1)
        if wanted == 1 or loop.exclusive or loop.policy_reads_env:
            return 1
        if isinstance(loop.recipe.env, gym.Env):
            return wanted if (reached_states.copy_is_faithful(self._prober) if faithful is None else faithful) else 1
        try:
            return wanted if reached_states.lanes_are_apart(self._prober) else 1
        except ArgumentError:
            return 1
