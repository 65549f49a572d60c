"""`replay`: running a certificate's failed episode again."""

import dataclasses
import functools
import itertools
import warnings
from collections import deque
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.matching import problem_mismatch
from safegym.certificates.question import arguments_of, with_functions
from safegym.certificates.result import Result
from safegym.episodes.chunks import EpisodeChunk
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import RecordedActions
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.seeding import SERIES, first_seed, prepare
from safegym.episodes.separate_envs import SeparateEnvs
from safegym.episodes.simulator import StepBudget
from safegym.errors import ArgumentError, warn
from safegym.methods.estimators.failed_episodes import Failure
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.names import listed
from safegym.problem.rule import episode_failed
from safegym.problem.sets import SafeSet
from safegym.problem.steps import Step
from safegym.runtime.threads import single_threaded
from safegym.simulators.layers import system_wrappers
from safegym.simulators.live import LiveEnvs
from safegym.simulators.makers import EnvLike, env_source, is_env, make
from safegym.simulators.resolving import open_problem
from safegym.utils.files import PathLike, check_writable, write_atomically
from safegym.utils.sections import Table
from safegym.utils.validation import Array, integer, show_state

_MOST_FRAMES = 600  # the last ones of an episode
_SHOWN_STEPS = 10
_SHOWN_LEADS = (30, 15, 5, 0)  # the steps before a failure that a page shows


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """An episode that was run again. `print` says whether its failure recurred.

    Attributes:
        failed: Whether it failed this time.
        states, bounds: The start and the state after each step, and their bounds. A failure's bound is 0.
        stored: The certificate's own record of a failure, if that did not recur or cannot be run again. Its
            `last_states` and `last_actions` show it all the same. For a log or a batched env, so do `states`.
        value: That of the measure, for `worst=` and `best=`.
    """

    failed: bool
    states: Array
    bounds: Array
    _text: str
    stored: Failure | None = None
    value: float | None = None

    def __str__(self) -> str:
        return self._text


class _Film:
    """Keeps the states of an episode, its first frame, and those that come `leads` steps before its expected end."""

    def __init__(self, env: Any, last_step: int, leads: Container[int]) -> None:
        self._env = env
        self._leads = leads
        self._last_step = last_step
        self._steps = -1
        self.states: list[Array] = []
        self.frames: deque[tuple[int, Any]] = deque(maxlen=_MOST_FRAMES)

    def __call__(self, index: int, step: Step) -> None:
        self._steps += 1
        self.states.append(step.state)
        if not self._leads:
            return
        from safegym.report.video import shrunk  # keeps Pillow out of `import safegym`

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

    def __init__(self, live: LiveEnvs, certificate: Certificate, failure: Failure) -> None:
        self._live = live
        self._certificate = certificate
        self._failure = failure
        record = certificate.provenance
        route = record.get("episode_route") or {"copies": record.get("copies", 1), "released": True}
        self._series = route.get("series", SERIES)
        self._stage = route.get("stage", SERIES)
        self._route = EpisodeRoute.from_dict(route)

    def alone(self, leads: Container[int] | None, actions: Array | None = None) -> tuple[EpisodeRecords, _Film]:
        """The episode of its seed in the plain loop, with these actions in place of the policy's if any."""
        live = self._live
        failure = self._failure
        film = _Film(live.single.env, failure.step, leads or ())
        starts = np.array([failure["start"]]) if "start" in failure else None
        policy = live.policy if actions is None else RecordedActions(live.policy, actions)
        simulator = SeparateEnvs(live, [live.single], policy, on_step=film)
        budget = StepBudget()
        with live.noise.borrowed(), live.activity.in_user_code():
            prepare(live, live.single, self._route, first_seed(self._certificate.seed, self._series))
            if self._route.format_v2:
                live.noise.seed_all(live.single.env, failure["seed"])
            records = simulator.run(np.array([failure.seed]), starts, budget)
        if budget.interrupted:
            raise KeyboardInterrupt
        return records, film

    def actions_among_its_neighbours(self) -> Array | None:
        """Its actions when its whole chunk is run again, which shared the policy's calls and so its noise."""
        live, route = self._live, self._route
        if route.copies == 1 and not route.format_v2:
            return None
        if is_env(live.problem.env) and live.single.base.spec and not system_wrappers(live.single.env):
            maker = functools.partial(gym.make, live.single.base.spec, max_episode_steps=live.time_limit)
            live.problem = dataclasses.replace(live.problem, env=maker)  # a fresh env is surer than a copy
        if "place" not in self._failure or (route.copies > 1 and is_env(live.problem.env) and live.copy_obstacle):
            return None
        index, size, slot = self._failure["place"]
        first = self._failure.get("episode", slot) - slot
        result = EpisodeChunk(route, self._certificate.seed, self._series, self._stage, index, first, size)(live)
        if result.interrupted:
            raise KeyboardInterrupt
        own = result.records.part(slot, slot + 1)
        return own.trace.actions if own.trace and _recurred(own, self._failure) else None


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
    return failures[integer("failure", failure, 0, len(failures) - 1)]


def _extreme_episode(certificate: Certificate, name: str, end: str) -> Failure:
    """The episode with the lowest or the highest value of a measure. Its `step` is its last."""
    if name not in certificate.measures:
        raise ArgumentError(
            f"There is no measure {name!r:.100}. The certificate has: {listed(list(certificate.measures))}."
        )
    found = certificate.details["measures"][name].get(end)
    if found is None:
        raise ArgumentError(f"No episode has a known value of {name}, so there is nothing to replay.")
    return Failure(found, measure=name, end=end)


def _why_it_cannot_run(certificate: Certificate, chosen: Failure) -> str | None:
    if chosen.seed is not None:
        return None
    if certificate.provenance["env"] is None:
        return f"A logged episode has no seed to run it again by. It is episode {chosen['episode']} of the log."
    return "An episode of a batched env has no seed of its own. Certify a single env to run one again."


def _recurred(records: EpisodeRecords, chosen: Failure) -> bool:
    if "measure" in chosen:
        return bool(len(records) and records.steps[0] == chosen.step)
    return bool(len(records) and episode_failed(records.endings[0]) and records.lengths[0] == chosen.step)


def _run_again(
    certificate: Certificate, env: EnvLike, policy: object, chosen: Failure, leads: Container[int] | None
) -> tuple[EpisodeRecords, _Film, str | None, float]:
    """The episode, its frames, how the system differs from the certificate's, and the env's steps a second."""
    starts = chosen["start"] if certificate.provenance["states"]["kind"] in ("function", "set") else None
    env = _rendering(env) if leads else env
    with (
        open_problem(env, policy, arguments_of(certificate, starts, with_measures="measure" in chosen)) as live,
        single_threaded(),
    ):
        if live.batched:
            raise ArgumentError("A seed brings an episode back only in a single env. Pass one, and not a batch.")
        difference = problem_mismatch(certificate.provenance, live)
        if difference:
            warn([f"The certificate was made for {difference}."])
        rerun = _Rerun(live, certificate, chosen)
        records, film = rerun.alone(leads)
        if (
            not (_recurred(records, chosen) or difference)
            and (actions := rerun.actions_among_its_neighbours()) is not None
        ):
            records, film = rerun.alone(leads, actions)
        return records, film, difference, live.single.env.metadata.get("render_fps") or 25


def failure_frames(result: Result, env: EnvLike, policy: object) -> list[tuple[int, Any]]:
    """A few steps of the first failure, each with its picture. There are none unless it renders and recurs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            certificate, failure, env = result._to_replay(0, env)
            chosen = _chosen_failure(certificate, failure, None)
            if _why_it_cannot_run(certificate, chosen):
                return []
            records, film, *_ = _run_again(certificate, env, policy, chosen, _SHOWN_LEADS)
    except Exception:  # a page does without pictures, whatever keeps the env from drawing
        return []
    return list(film.frames)[-len(_SHOWN_LEADS) :] if episode_failed(records.endings[0]) else []


def replay(
    certificate: Result,
    env: EnvLike | None = None,
    policy: object = None,
    *,
    failure: int | str = 0,
    kind: str | None = None,
    worst: str | None = None,
    best: str | None = None,
    video: PathLike | None = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    features: Callable[..., Any] | None = None,
) -> Replay:
    """Run one of a certificate's failed episodes again.

    Args:
        certificate: One from `Episodes`; or an `Envelope`, whose failures run at their parameters, with no bound.
        env, policy: As in `certify`. With another policy, it shows whether that one fails from the same seed.
            With no env, the failure is shown as the certificate stored it.
        failure: Which of `certificate.failures` to run. The name of a kind takes the first of that kind.
        kind: Count only the failures of this kind.
        worst, best: The name of a measure. The episode with its lowest value, or its highest, runs in place of a
            failure. So for a cost, `best=` gives the costliest episode.
        video: A `.gif` to write, with the live bound drawn on the env's frames.
        safe_set, unsafe, success, measures, features: Needed only to give a stored certificate its functions again.

    Returns:
        The episode, with `failed`, its `states` and their `bounds`. `print` says whether the failure recurred.

    Example:
        >>> def stuck(obs):
        ...     return 0
        >>> certificate = safegym.certify("CartPole-v1", stuck, method=safegym.Episodes(episodes=10), seed=0)
        >>> print(safegym.replay(certificate, "CartPole-v1", stuck))
        The failure recurred: ...
    """
    if isinstance(certificate, Result):
        certificate, failure, env = certificate._to_replay(failure, env)
    certificate = with_functions(checked_certificate(certificate), safe_set, unsafe, features, success, measures)
    if worst is not None and best is not None:
        raise ArgumentError(f"worst={worst!r} and best={best!r} name two episodes. Give one of them.")
    if worst is None and best is None:
        chosen = _chosen_failure(certificate, failure, kind)
    else:
        chosen = _extreme_episode(certificate, str(worst or best), "lowest" if best is None else "highest")
    if video is not None:
        if Path(video).suffix.lower() != ".gif":
            raise ArgumentError(f"video={str(video)!r} is written as a GIF: end its name in .gif.")
        check_writable(video)
    obstacle = _why_it_cannot_run(certificate, chosen) or ("No env was given to run it in." if env is None else None)
    if obstacle is None:
        return _replayed(certificate, env, policy, chosen, video)
    if video is not None or not chosen.get("last_states"):
        raise ArgumentError(obstacle)
    states = np.array(chosen["last_states"], dtype=float)
    bounds = _bounds_along(certificate, states, ends_in_a_failure=chosen["first_stored"] + len(states) > chosen.step)
    return Replay(True, states, bounds, f"{obstacle} {_stored_in_words(chosen)}", stored=chosen)


def _bounds_along(certificate: Certificate, states: Array, ends_in_a_failure: bool) -> Array:
    bounds = np.broadcast_to(certificate.safety_bound(states), len(states)).copy()
    bounds[-1] *= not ends_in_a_failure
    return bounds


def _replayed(
    certificate: Certificate, env: EnvLike, policy: object, chosen: Failure, video: PathLike | None
) -> Replay:
    leads = None if video is None else range(-_MOST_FRAMES, _MOST_FRAMES)
    records, film, difference, steps_a_second = _run_again(certificate, env, policy, chosen, leads)
    states = np.array(film.states)
    failed = bool(episode_failed(records.endings[0]))
    bounds = _bounds_along(certificate, states, ends_in_a_failure=False)
    if failed:
        bounds[records.lengths[0] :] = 0
    if video is not None:
        from safegym.report.video import gif

        write_atomically(video, gif(film.frames, bounds, failed, steps_a_second))
    if records.measured:
        value = float(records.measured.values[0, list(certificate.measures).index(chosen["measure"])])
        then = "infinite" if chosen["value"] is None else f"{chosen['value']:.6g}"
        text = (
            f"The episode with seed {chosen.seed} had the {chosen['end']} {chosen['measure']}. It was {then}, and this "
            f"time it is {value:.6g}."
        )
        return Replay(failed, states, bounds, text, value=value)
    text = _in_words(chosen, failed, len(states) - 1, difference)
    if _recurred(records, chosen) or not chosen.get("last_states"):
        return Replay(failed, states, bounds, text)
    return Replay(failed, states, bounds, f"{text} {_stored_in_words(chosen)}", stored=chosen)


def _stored_in_words(failure: Failure) -> str:
    steps = itertools.zip_longest(failure["last_states"], failure.get("last_actions", ()), fillvalue=())
    rows = [
        (
            str(step),
            show_state(np.array(state, dtype=float)),
            show_state(np.array(action, dtype=float)) if action else "",
        )
        for step, (state, action) in enumerate(steps, failure["first_stored"])
    ]
    table = Table(("step", "state", "action"), rows[-_SHOWN_STEPS:])
    return "\n".join([f"As the certificate stored it, it failed at step {failure.step}, after these:", *table.lines()])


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
