"""`replay`: running a certificate's failed episode again."""

import dataclasses
import functools
import warnings
from collections import deque
from collections.abc import Callable
from pathlib import Path as FilePath
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.certificates.base import Certificate, checked_certificate, question_of, with_functions
from safegym.certificates.matching import mismatch
from safegym.draws.samples import Columns
from safegym.episodes import loop as by_whole_episodes
from safegym.episodes.loop import Path
from safegym.episodes.sampler import STAGE
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.arguments import env_source, open_problem
from safegym.execution.chunks import Chunk, Route, run_chunk, single_threaded
from safegym.execution.live import LiveProblem
from safegym.execution.problem import EnvLike
from safegym.helpers.files import PathLike, check_writable, write_atomically
from safegym.helpers.heartbeat import naming_the_state_on_error
from safegym.helpers.validation import Array, integer
from safegym.problem.conditions import Unsafe
from safegym.problem.rule import episode_failed
from safegym.problem.sets import SafeSet
from safegym.problem.steps import Step
from safegym.simulators.layers import system_wrappers
from safegym.simulators.makers import make
from safegym.simulators.single import EnvHandle

_MOST_FRAMES = 600  # the last ones of an episode


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """An episode that was run again. `print` says whether its failure recurred.

    Attributes:
        failed: Whether it failed this time.
        states, bounds: The start and the state after each step, and their bounds. A failure's bound is 0.
    """

    failed: bool
    states: Array
    bounds: Array
    _text: str

    def __str__(self) -> str:
        return self._text


class _Recording:
    """Keeps the actions of the episode with one seed, and its last frames if `films`."""

    def __init__(self, seed: int, films: bool, last_step: int) -> None:
        self._seed, self._films, self._last_step = seed, films, last_step
        self.actions: list[Any] = []
        self.frames: deque[tuple[int, Any]] = deque(maxlen=_MOST_FRAMES)

    def __call__(self, path: Path, step: Step, handle: EnvHandle | None) -> None:
        if path.seed != self._seed:
            return
        if step.action is not None:
            self.actions.append(np.copy(step.action)[()] if isinstance(step.action, np.ndarray) else step.action)
        if (
            self._films
            and handle
            and (
                len(self.actions) > self._last_step - _MOST_FRAMES
                or step.terminated
                or step.truncated
                or not self.frames
            )
        ):
            from safegym.report.video import shrunk  # keeps Pillow out of `import safegym`

            self.frames.append((len(self.actions), shrunk(np.asarray(handle.env.render()))))


def _rendering(env: EnvLike) -> Any:
    """The env, or its maker, in the mode that returns frames."""
    source = env_source(env)
    if not isinstance(source, gym.Env):
        for maker in (functools.partial(source, render_mode="rgb_array"), source):  # type: ignore[call-arg]
            try:
                with warnings.catch_warnings(action="ignore"), make(maker) as made:
                    if made.render_mode == "rgb_array" and "rgb_array" in made.metadata.get(
                        "render_modes", ["rgb_array"]
                    ):
                        return maker
            except ArgumentError:  # the function takes no such argument, or the env no such mode
                continue
    elif source.render_mode == "rgb_array":
        return source
    raise ArgumentError("This env gives no frames. Make it with render_mode='rgb_array' if it can, or leave out video.")


def _with_its_chunk(live: LiveProblem, certificate: Certificate, failure: Any, recording: _Recording) -> Path:
    """Run the episodes that stood beside the failure again too, since they shared the policy's calls and its noise."""
    index, size, slot = failure["place"]
    route, paths = Route(certificate.provenance["route"], certificate.provenance["copies"], reproducible=False), []
    spec = live.handle.base.spec
    if isinstance(live.problem.env, gym.Env) and spec and not system_wrappers(live.handle.env):
        maker = functools.partial(gym.make, spec, max_episode_steps=live.time_limit)
        live.problem = dataclasses.replace(live.problem, env=maker)  # a fresh env is surer than a copy

    def task(*arguments: Any) -> Columns:
        paths.extend(by_whole_episodes.run_paths(*arguments, on_step=recording)[0])  # type: ignore[misc]
        return {}

    run_chunk(live, route, Chunk(task, certificate.seed, STAGE, index, size))
    if len(paths) <= slot:
        raise KeyboardInterrupt
    path: by_whole_episodes.Path = paths[slot]
    return path


def _run_again(
    live: LiveProblem, certificate: Certificate, failure: Any, films: bool, same_system: bool
) -> tuple[Path, _Recording]:
    start = np.array(failure["start"]) if "start" in failure else None

    def recording() -> _Recording:
        return _Recording(failure["seed"], films, failure["step"])

    with live.noise.borrowed(), naming_the_state_on_error():
        live.noise.seed_all(live.handle.env, failure["seed"])
        path = by_whole_episodes.run_alone(live, failure["seed"], start, first := recording())
    recurred = episode_failed(path.ending) and len(path.states) - 1 == failure["step"]
    needs_copies = certificate.provenance["copies"] > 1 and isinstance(live.problem.env, gym.Env) and live.copy_obstacle
    if recurred or not same_system or "place" not in failure or needs_copies:
        return path, first
    beside = _with_its_chunk(live, certificate, failure, second := recording())
    if not episode_failed(beside.ending):
        return path, first
    if (
        films and not second.frames
    ):  # a vector env found it, and the single env repeats it from the seed and the actions
        actions, second = second.actions, recording()
        with live.noise.borrowed(), naming_the_state_on_error():
            second(beside, live.handle.reset(failure["seed"], start), live.handle)
            for action in actions:
                second(beside, live.handle.step(action), live.handle)
    return beside, second


def _chosen_failure(certificate: Certificate, failure: int) -> Any:
    if not certificate.failures:
        reason = "No episode failed" if certificate.episode_safety else "Only Episodes keeps failed episodes"
        raise ArgumentError(f"{reason}, so there is nothing to replay.")
    chosen = certificate.failures[integer("failure", failure, 0, len(certificate.failures) - 1)]
    if chosen["seed"] is None:
        raise ArgumentError(
            f"A logged episode has no seed to run it again by. It is episode {chosen['episode']} of the log."
        )
    return chosen


def replay(
    certificate: Certificate,
    env: EnvLike,
    policy: object = None,
    *,
    failure: int = 0,
    video: PathLike | None = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    features: Callable[..., Any] | None = None,
) -> Replay:
    """Run one of a certificate's failed episodes again.

    Args:
        certificate: One from `Episodes`.
        env, policy: As in `certify`. With another policy, it shows whether that one fails from the same seed.
        failure: Which of `certificate.failures` to run.
        video: A `.gif` to write, with the live bound drawn on the env's frames.
        safe_set, unsafe, features: Needed only to give a stored certificate its functions again.
    """
    certificate = with_functions(checked_certificate(certificate), safe_set, unsafe, features)
    chosen = _chosen_failure(certificate, failure)
    if video is not None:
        if FilePath(video).suffix.lower() != ".gif":
            raise ArgumentError(f"video={str(video)!r} is written as a GIF: end its name in .gif.")
        check_writable(video)
        env = _rendering(env)
    starts = chosen["start"] if certificate.provenance["states"]["kind"] == "function" else None
    with (
        open_problem(env, policy, **question_of(certificate, starts), whole_episodes=True) as (live, _),
        single_threaded(),
    ):
        difference = mismatch(certificate.provenance, live.problem.identity, live.given_policy, live.time_limit)
        if difference:
            warnings.warn(f"The certificate was made for {difference}.", SafeGymWarning, stacklevel=2)
        path, recording = _run_again(live, certificate, chosen, video is not None, same_system=not difference)
        steps_a_second = live.handle.env.metadata.get("render_fps") or 25
    states, failed = np.array(path.states), bool(episode_failed(path.ending))
    bounds = np.broadcast_to(certificate.safety_bound(states), len(states)).copy()
    bounds[-1] *= not failed
    if video is not None:
        from safegym.report.video import gif

        write_atomically(video, gif(recording.frames, bounds, failed, steps_a_second))
    return Replay(failed, states, bounds, _in_words(chosen, failed, len(states) - 1, difference))


def _in_words(failure: Any, failed: bool, steps: int, difference: str | None) -> str:
    episode = f"the episode with seed {failure['seed']}"
    if failed and steps == failure["step"]:
        return f"The failure recurred: {episode} failed again at step {steps}."
    cause = (
        f"The certificate was made for {difference}."
        if difference
        else "The env or the policy has noise that the seed does not fix."
    )
    if failed:
        return f"This time {episode} failed at step {steps}, and not at step {failure['step']}. {cause}"
    return (
        f"The failure did not recur: {episode} failed at step {failure['step']} then, and now ended safely "
        f"after {steps} steps. {cause}"
    )
