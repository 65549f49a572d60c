"""`replay`: running a certificate's failed episode again."""

import dataclasses
import functools
import warnings
from collections import deque
from collections.abc import Callable, Container
from pathlib import Path as FilePath
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.matching import problem_mismatch
from safegym.certificates.question import question_of, with_functions
from safegym.episodes.loop import Allowance, run_episodes
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import Prompted
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.separate_slots import SeparateSlots
from safegym.episodes.tasks import CHUNK_ROUTE, EpisodeTask, first_seed, prepare, work_for
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.arguments import open_problem
from safegym.execution.episode_run import SERIES
from safegym.helpers.files import PathLike, check_writable, write_atomically
from safegym.helpers.heartbeat import naming_the_state_on_error
from safegym.helpers.validation import Array, integer
from safegym.methods.episode_findings import Failure
from safegym.models.bands import one_band
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.names import listed
from safegym.problem.rule import episode_failed
from safegym.problem.sets import SafeSet
from safegym.problem.steps import Step
from safegym.sampling.chunks import Chunk, run_chunk, single_threaded
from safegym.sampling.live import LiveProblem
from safegym.sampling.problem import EnvLike
from safegym.simulators.layers import system_wrappers
from safegym.simulators.makers import env_source, is_env, make
from safegym.simulators.vary import Checked
from safegym.studies.envelope import Envelope

_MOST_FRAMES = 600  # the last ones of an episode
_SHOWN_LEADS = (30, 15, 5, 0)  # the steps before a failure that a page shows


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


class _Film:
    """Keeps the first frame of an episode, and those that come `leads` steps before its expected end."""

    def __init__(self, env: Any, last_step: int, leads: Container[int]) -> None:
        self._env = env
        self._leads = leads
        self._last_step = last_step
        self._steps = -1
        self.frames: deque[tuple[int, Any]] = deque(maxlen=_MOST_FRAMES)

    def __call__(self, index: int, step: Step) -> None:
        from safegym.report.video import shrunk  # keeps Pillow out of `import safegym`

        self._steps += 1
        if self._last_step - self._steps in self._leads or step.terminated or step.truncated or not self.frames:
            self.frames.append((self._steps, shrunk(np.asarray(self._env.render()))))


def _rendering(env: EnvLike) -> Any:
    """The env, or its maker, in the mode that returns frames."""
    source = env_source(env)
    if not is_env(source):
        for maker in (functools.partial(source, render_mode="rgb_array"), source):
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


class _Rerun:
    """Runs one of a certificate's failed episodes again, as it was run then."""

    def __init__(self, live: LiveProblem, certificate: Certificate, failure: Failure) -> None:
        self._live, self._certificate, self._failure = live, certificate, failure
        record = certificate.provenance
        route = dict(record.get("episode_route") or {"copies": record.get("copies", 1), "released": True})
        self._series = route.pop("series", SERIES)
        self._stage = route.pop("stage", SERIES)
        self._route = EpisodeRoute(**route)

    def alone(self, films: Container[int] | None, actions: Array | None = None) -> tuple[EpisodeRecords, _Film]:
        """The episode of its seed in the plain loop, with these actions in place of the policy's if any."""
        live, failure = self._live, self._failure
        film, starts = (
            _Film(live.handle.env, failure.step, films or ()),
            np.array([failure["start"]]) if "start" in failure else None,
        )
        policy = live.policy if actions is None else Prompted(live.policy, actions)
        work = work_for(live, np.array([failure.seed]), starts, policy=policy, on_step=film if films else None)
        allowance = Allowance()
        with live.noise.borrowed(), naming_the_state_on_error():
            prepare(live, live.handle, self._route, first_seed(self._certificate.seed, self._series))
            if self._route.released:
                live.noise.seed_all(live.handle.env, failure["seed"])
            records = run_episodes(SeparateSlots(work, [live.handle]), allowance)
        if allowance.interrupted:
            raise KeyboardInterrupt
        return records, film

    def actions_among_its_neighbours(self) -> Array | None:
        """Its actions when its whole chunk is run again, which shared the policy's calls and so its noise."""
        live, route = self._live, self._route
        if route.copies == 1 and not route.released:
            return None
        if is_env(live.problem.env) and live.handle.base.spec and not system_wrappers(live.handle.env):
            maker = functools.partial(gym.make, live.handle.base.spec, max_episode_steps=live.time_limit)
            live.problem = dataclasses.replace(live.problem, env=maker)  # a fresh env is surer than a copy
        if "place" not in self._failure or (route.copies > 1 and is_env(live.problem.env) and live.copy_obstacle):
            return None
        index, size, slot = self._failure["place"]
        task = EpisodeTask(route, self._series, self._failure.get("episode", slot) - slot)
        columns = run_chunk(live, CHUNK_ROUTE, Chunk(task, self._certificate.seed, self._stage, index, size))
        if columns["interrupted"][0]:
            raise KeyboardInterrupt
        own = EpisodeRecords.from_columns(columns).part(slot, slot + 1)
        return own.trace.actions if own.trace and episode_failed(own.endings).any() else None


def _chosen_failure(certificate: Certificate, failure: int | str, kind: str | None) -> Failure:
    if isinstance(failure, str):
        return _chosen_failure(certificate, 0, failure)
    if not certificate.failures:
        reason = "No episode failed" if certificate.episode_safety else "Only Episodes keeps failed episodes"
        raise ArgumentError(f"{reason}, so there is nothing to replay.")
    failures = [one for one in certificate.failures if kind is None or kind in one.get("kinds", ())]
    if not failures:
        seen = listed([name for name, found in certificate.kinds.items() if found.n_failed])
        raise ArgumentError(f"No episode failed by the kind {kind!r:.100}. The kinds that were seen are: {seen}.")
    chosen = failures[integer("failure", failure, 0, len(failures) - 1)]
    if chosen.seed is None and certificate.provenance["env"] is None:
        raise ArgumentError(
            f"A logged episode has no seed to run it again by. It is episode {chosen['episode']} of the log."
        )
    if chosen.seed is None:
        raise ArgumentError("An episode of a batched env has no seed of its own. Certify a single env to replay one.")
    return chosen


def _at_its_parameters(found: Envelope, failure: int | str, env: Any) -> tuple[Certificate, Any]:
    """A certificate whose one failure is the envelope's, and which has no bound; and the env that it failed in."""
    if not found.failures:
        raise ArgumentError("No episode of the search failed, so there is nothing to replay.")
    chosen = found.failures[integer("failure", failure, 0, len(found.failures) - 1)]
    point = {name: (value, value) for name, value in chosen["parameters"].items()}
    certificate = dataclasses.replace(
        found.at_nominal,
        failures=[chosen],
        provenance={**found.at_nominal.provenance, "ranges": point},
        _bound=dataclasses.replace(one_band().bands, bounds=[0.0]),
    )
    source = env_source(env)
    return certificate, Checked(source, point) if is_env(source) else functools.partial(Checked, source, point)


def _run_again(
    certificate: Certificate, env: EnvLike, policy: object, chosen: Failure, leads: Container[int] | None
) -> tuple[EpisodeRecords, _Film, str | None, float]:
    """The episode, its frames, how the system differs from the certificate's, and the env's steps a second."""
    starts = chosen["start"] if certificate.provenance["states"]["kind"] == "function" else None
    env = _rendering(env) if leads else env
    with open_problem(env, policy, question_of(certificate, starts)) as (live, _), single_threaded():
        if live.batched:
            raise ArgumentError("A seed brings an episode back only in a single env. Pass one, and not a batch.")
        difference = problem_mismatch(certificate.provenance, live)
        if difference:
            warnings.warn(f"The certificate was made for {difference}.", SafeGymWarning, stacklevel=3)
        rerun = _Rerun(live, certificate, chosen)
        records, film = rerun.alone(leads)
        recurred = episode_failed(records.endings[0]) and records.lengths[0] == chosen.step
        if not (recurred or difference) and (actions := rerun.actions_among_its_neighbours()) is not None:
            records, film = rerun.alone(leads, actions)
        return records, film, difference, live.handle.env.metadata.get("render_fps") or 25


def failure_frames(result: Certificate | Envelope, env: EnvLike, policy: object) -> list[tuple[int, Any]]:
    """A few steps of the first failure, each with its picture. There are none unless it renders and recurs."""
    if not result.failures or result.failures[0].seed is None:
        return []
    certificate, env = _at_its_parameters(result, 0, env) if isinstance(result, Envelope) else (result, env)
    chosen = certificate.failures[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            records, film, *_ = _run_again(certificate, env, policy, chosen, _SHOWN_LEADS)
    except Exception:  # a page does without pictures, whatever keeps the env from drawing
        return []
    return list(film.frames)[-len(_SHOWN_LEADS) :] if episode_failed(records.endings[0]) else []


def replay(
    certificate: Certificate | Envelope,
    env: EnvLike,
    policy: object = None,
    *,
    failure: int | str = 0,
    kind: str | None = None,
    video: PathLike | None = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    features: Callable[..., Any] | None = None,
) -> Replay:
    """Run one of a certificate's failed episodes again.

    Args:
        certificate: One from `Episodes`; or an `Envelope`, whose failures run at their parameters, with no bound.
        env, policy: As in `certify`. With another policy, it shows whether that one fails from the same seed.
        failure: Which of `certificate.failures` to run. The name of a kind takes the first of that kind.
        kind: Count only the failures of this kind.
        video: A `.gif` to write, with the live bound drawn on the env's frames.
        safe_set, unsafe, success, features: Needed only to give a stored certificate its functions again.
    """
    if isinstance(certificate, Envelope):
        (certificate, env), failure = _at_its_parameters(certificate, failure, env), 0
    certificate = with_functions(checked_certificate(certificate), safe_set, unsafe, features, success)
    chosen = _chosen_failure(certificate, failure, kind)
    if video is not None:
        if FilePath(video).suffix.lower() != ".gif":
            raise ArgumentError(f"video={str(video)!r} is written as a GIF: end its name in .gif.")
        check_writable(video)
    leads = None if video is None else range(-_MOST_FRAMES, _MOST_FRAMES)
    records, film, difference, steps_a_second = _run_again(certificate, env, policy, chosen, leads)
    assert records.trace is not None
    states, failed = np.vstack([records.states, records.trace.last_states]), bool(episode_failed(records.endings[0]))
    bounds = np.broadcast_to(certificate.safety_bound(states), len(states)).copy()
    bounds[-1] *= not failed
    if video is not None:
        from safegym.report.video import gif

        write_atomically(video, gif(film.frames, bounds, failed, steps_a_second))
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
