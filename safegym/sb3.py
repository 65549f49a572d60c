"""Stable-Baselines3's side of safegym: RL Zoo folders, bounds under a `VecEnv`, and recertifying during training."""

from typing import Any

from safegym.errors import ArgumentError, import_extra

import_extra("stable_baselines3", "sb3")

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safegym.api import certify
from safegym.certificates.base import Certificate
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.methods import checked_method
from safegym.policies.identity import PolicyWatch
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.zoo import Agent, open_agent
from safegym.simulators.makers import EnvLike, EnvMaker
from safegym.stats.seeds import SEED_LIMIT, checked_seed, rng_for
from safegym.utils.files import PathLike
from safegym.utils.validation import integer
from safegym.wrappers.safety import PACSafetyWrapper
from safegym.wrappers.tracker import INFO_KEY

__all__ = ["RecertifyCallback", "VecPACSafety", "load_agent"]


def load_agent(folder: PathLike, *, env: str | EnvMaker | None = None, deterministic: bool | None = None) -> Agent:
    """Open an RL Zoo folder as `agent.env`, a function that makes the env, and `agent.policy`.

    The model and its statistics are pickles, so open only folders that you trust.

    Args:
        folder: A folder such as `logs/ppo/CartPole-v1_1`; one from the Hugging Face hub; or a `.zip` in either.
        env: An id, or a function that makes the bare env, in place of the folder's. The folder's wrappers go on it.
        deterministic: False samples the model's actions. None does so where the zoo does: in Atari and MiniGrid.

    Returns:
        The agent, whose `env` and `policy` go to `certify`.

    Example:
        >>> agent = safegym.sb3.load_agent("logs/ppo/CartPole-v1_1")
        >>> safegym.certify(agent.env, agent.policy, method=safegym.Episodes(episodes=10)).n_episodes
        10
    """
    return open_agent(folder, env, deterministic, {})


class VecPACSafety(VecEnvWrapper):
    """Makes `info["pac_safety"]` describe the observation returned, when a `VecEnv` resets a sub-env.

    Each sub-env needs a `PACSafetyWrapper`. The ended episode's record moves to `info["terminal_pac_safety"]`,
    beside SB3's `terminal_observation`.

    Args:
        venv: The vector env.
    """

    def __init__(self, venv: VecEnv) -> None:
        if not all(venv.env_is_wrapped(PACSafetyWrapper)):
            raise ArgumentError("VecPACSafety needs a PACSafetyWrapper on each sub-env: pass it as wrapper_class.")
        super().__init__(venv)

    def reset(self) -> Any:
        """Reset all sub-envs. Their records are in `reset_infos`."""
        observations = self.venv.reset()
        self.reset_infos = self.unwrapped.reset_infos
        return observations

    def step_wait(self) -> Any:
        """Finish a step."""
        observations, rewards, dones, infos = self.venv.step_wait()
        self.reset_infos = self.unwrapped.reset_infos
        for info, fresh, done in zip(infos, self.reset_infos, dones, strict=True):
            if done:
                info[f"terminal_{INFO_KEY}"], info[INFO_KEY] = info[INFO_KEY], dict(fresh[INFO_KEY])
        return observations, rewards, dones, infos


class RecertifyCallback(BaseCallback):
    """Certifies the model every `every` timesteps and at the end, and logs under `safety/`.

    With `Episodes`, the log has `failure_rate`, and its interval as `failure_rate_low` and `failure_rate_high`. They
    reach TensorBoard if the model has a `tensorboard_log`.

    Args:
        env: An id, a function or an env, apart from the training env.
        every: The least number of timesteps between certificates.
        deterministic: The mode of the policy that is certified.
        options: Those of `safegym.certify`. Each certificate gets a fresh seed derived from `seed`.
    """

    def __init__(self, env: EnvLike, every: int, *, deterministic: bool = True, **options: Any) -> None:
        super().__init__()
        if "run_dir" in options:
            raise ArgumentError("run_dir holds the samples of one policy, and training changes it: leave it out.")
        checked_method(options.get("method"))
        self._env, self._every, self._deterministic = env, integer("every", every), deterministic
        self._seed = checked_seed(options.pop("seed", None))
        self._options = options
        self._watch: PolicyWatch | None = None
        self.history: list[tuple[int, Certificate]] = []

    @property
    def certificate(self) -> Certificate | None:
        """The certificate of the weights as they are now, or None. `history` has all, with their timesteps."""
        return None if self._watch is None or self._watch.changed(thoroughly=True) else self.history[-1][1]

    def _on_training_start(self) -> None:
        training = [env.unwrapped for env in getattr(self.training_env.unwrapped, "envs", ())]
        if any(getattr(self._env, "unwrapped", None) is env for env in training):
            raise ArgumentError(
                "Sampling would wreck the training env's episodes. Give the callback an id or another env."
            )

    def _on_rollout_start(self) -> None:
        if not self.history or not 0 <= self.model.num_timesteps - self.history[-1][0] < self._every:
            self._recertify()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if self.certificate is None:
            self._recertify()

    def _recertify(self) -> None:
        policy, timestep = SB3Policy(self.model, self._deterministic), self.model.num_timesteps
        seed = int(rng_for(self._seed, "callback", len(self.history)).integers(SEED_LIMIT))
        certificate = certify(self._env, policy, seed=seed, **self._options)
        if isinstance(certificate, EpisodeCertificate) and certificate.stopped_by == "interrupt":
            raise KeyboardInterrupt  # it was meant for the training
        self.history.append((timestep, certificate))
        self._watch = PolicyWatch(policy, certificate.provenance)
        for name in ("certified", "mean_bound", "state_fraction", "steps"):
            self.logger.record(f"safety/{name}", float(getattr(certificate, name)))
        if certificate.episode_safety:
            figures = (*certificate.episode_safety, certificate.n_episodes, certificate.n_failed)
            for name, figure in zip(("episode_low", "episode_high", "n_episodes", "n_failed"), figures, strict=True):
                self.logger.record(f"safety/{name}", float(figure))
            low, high = certificate.episode_safety
            self.logger.record("safety/failure_rate", certificate.n_failed / certificate.n_episodes)
            self.logger.record("safety/failure_rate_low", 1 - high)
            self.logger.record("safety/failure_rate_high", 1 - low)
        self.logger.record("safety/at_timestep", timestep)
        self.logger.dump(timestep)  # a later dump would show these beside newer weights
