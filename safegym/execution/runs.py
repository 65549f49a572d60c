"""An open run: its problem, its seed, its folder, where its chunks go, and what a result records of it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.arguments import Question, open_problem
from safegym.execution.stalls import watching_this_process
from safegym.execution.workers import Runner, check_placement, open_runner
from safegym.helpers.files import PathLike
from safegym.helpers.validation import integer, number
from safegym.policies.identity import policy_difference, record_after_use
from safegym.sampling.chunks import Route, single_threaded
from safegym.sampling.live import LiveProblem
from safegym.sampling.problem import EnvLike
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.identity import handles_of, maker_like, without
from safegym.simulators.makers import env_source, is_env
from safegym.simulators.noise import checked_seed
from safegym.storage.run_folder import RunFolder

_MAX_WORKERS = _MAX_COPIES = 1024
# What tells one run from another, beside its env, policy, method and seed.
_QUESTION = ("states", "unsafe", "success", "endings", "features")


@dataclasses.dataclass(frozen=True)
class Placement:
    """How and where a run's chunks are to run. The fields are the arguments of `certify` with the same names."""

    seed: int | None = None
    workers: int | None = None
    executor: Executor | None = None
    run_dir: PathLike | None = None
    progress: bool | None = None
    copies: int | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.seed is not None:
            object.__setattr__(self, "seed", checked_seed(self.seed))
        if self.workers is not None:
            object.__setattr__(self, "workers", integer("workers", self.workers, 1, _MAX_WORKERS))
        if self.copies is not None:
            object.__setattr__(self, "copies", integer("copies", self.copies, 1, _MAX_COPIES))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", number("timeout", self.timeout, 0))


class Run:
    """An open problem. A `StateRun` or an `EpisodeRun` samples it.

    Args:
        other_envs: Those that follow the first in a list of envs.
    """

    def __init__(
        self,
        live: LiveProblem,
        record: dict[str, Any],
        placement: Placement,
        other_envs: Sequence[EnvLike],
        cleanup: contextlib.ExitStack,
    ) -> None:
        self.live = live
        self.problem = live.problem
        self.record = record
        self.placement = placement
        self._other_envs = other_envs
        self._cleanup = cleanup
        check_placement(live, 1 + len(other_envs), placement.workers, placement.executor)
        self.folder = None if placement.run_dir is None else RunFolder(placement.run_dir, cleanup)
        self.seed = checked_seed(self.folder.seed if self.folder and placement.seed is None else placement.seed)
        self._layer_attributes = live.policy.layer_attributes()
        cleanup.enter_context(single_threaded())

    def asked(self, purpose: dict[str, Any]) -> dict[str, Any]:
        """What a run folder must have been made for. One that was made for anything else is refused."""
        asked = {name: self.record.get(name) for name in _QUESTION}
        asked |= {"safe set": self.problem.rule.safe_set.to_dict(), "horizon": self.problem.horizon}
        asked |= {"method": purpose, "seed": self.seed}
        folder = self.folder
        if folder and folder.run:
            if difference := self.live.difference_from(folder.run["env"]):
                raise folder.refusal("env", difference)
            if difference := policy_difference(folder.run, self.live.given_policy):
                raise folder.refusal("policy", difference)
            folder.verify(asked)
        return asked

    def claim(self, purpose: dict[str, Any], **more: Any) -> None:
        """Take the run folder, if there is one, for this purpose."""
        asked = self.asked(purpose)
        if self.folder:
            self.folder.claim({name: self.record[name] for name in ("env", "policy")} | asked | more)

    def learn_changes(self, changed: Iterable[Sequence[Any]]) -> None:
        """Take attributes of the env that were seen to change for state, and no longer for settings."""
        self.record["env"] = without(self.record["env"], {(layer, name) for layer, name in changed})
        self.live.problem = dataclasses.replace(self.live.problem, identity=self.record["env"])

    def learn_policy_changes(self) -> None:
        """Take the attributes of the policy's torch layers that have changed in use for state too."""
        now = self.live.policy.layer_attributes()
        ignored = sorted(name for name in now if self._layer_attributes.get(name) != now[name])
        if ignored:
            self.record["policy"] |= {"fingerprint": self.live.given_policy.fingerprint(ignored), "ignored": ignored}

    def finished_record(self) -> dict[str, Any]:
        """The record, by which the policy is known also as the run has left it, such as with another random key."""
        self.learn_policy_changes()
        live = self.live
        observations = () if live.shared_with_policy else live.observations  # its actions would depend on the env
        recorded = record_after_use(self.record["policy"], live.given_policy, observations)
        if not (is_env(self.problem.env) or live.batched or live.exclusive or maker_like(live.simulator.env)):
            self.learn_changes(handles_of(self.problem.env))  # a wrapper could not make this env to find them itself
        return self.record | {"policy": recorded, "time_limit": live.time_limit}

    def warn(self, doubts: Sequence[str]) -> list[str]:
        """Warn of each of these, and return them."""
        for doubt in doubts:
            warnings.warn(doubt, SafeGymWarning, stacklevel=5)
        return list(doubts)

    @property
    def wants_workers(self) -> bool:
        """Whether the user asked for more than this process."""
        return bool(self._other_envs or self.placement.executor or (self.placement.workers or 1) > 1)

    def open_runner(self, route: Route, in_one_process: bool = False) -> Runner:
        """Start the workers, which the end of the run stops."""
        placement = self.placement
        if in_one_process:
            return open_runner(self.live, route, [], 1, None, placement.timeout, self._cleanup)
        others = [env_source(other) for other in self._other_envs]
        return open_runner(
            self.live, route, others, placement.workers, placement.executor, placement.timeout, self._cleanup
        )

    def policy_notes(self) -> list[str]:
        """What a result must say of the policy."""
        policy, simulator = self.live.given_policy, self.live.simulator
        notes = list(policy.notes)
        if policy.needs_masks:
            batched = isinstance(simulator, BatchedEnv)
            if not (simulator.masks() is not None if batched else simulator.env.has_wrapper_attr("action_masks")):  # type: ignore[union-attr]
                notes.append("The env has no action_masks(), so the policy acted without masks.")
        return notes


@contextlib.contextmanager
def open_run(
    env: EnvLike | Sequence[EnvLike], policy: object, question: Question, placement: Placement
) -> Iterator[Run]:
    """Yield a run, and close all that it opened afterwards."""
    envs: list[Any] = list(env) if isinstance(env, list | tuple) else [env]
    if not envs:
        raise ArgumentError("env is an empty list: give at least one env.")
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(watching_this_process(placement.timeout))
        live, record = cleanup.enter_context(open_problem(envs[0], policy, question))
        yield Run(live, record, placement, envs[1:], cleanup)
