"""Opening Stable-Baselines3's files, old ones included. Both kinds hold pickles, so opening runs their code."""

import base64
import io
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError, SafeGymError, import_extra
from safegym.introspection.generators import borrowed_globals
from safegym.simulators.old_gym import modern_space
from safegym.utils.files import PathLike

_CHECKPOINT = re.compile(r"(.*)_(\d+)_steps(?:\.zip)?")
# Acting needs none of these, and they are what fails to unpickle in another Python version.
_TRAINING_ONLY = {
    "learning_rate": 0.0,
    "lr_schedule": lambda _: 0.0,
    "clip_range": 0.0,
    "clip_range_vf": None,
    "exploration_schedule": lambda _: 0.0,
    "buffer_size": 1,
    "seed": None,
    "action_noise": None,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "optimize_memory_usage": False,
    "delta_std": 0.0,
    "delta_std_schedule": lambda _: 0.0,
}


class _OldObject:
    """Stands in for a class of the old `gym` package, which need not be installed."""

    def __init__(self, *args: object, **kwargs: object) -> None: ...

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "gym":
            return type(name, (_OldObject,), {})
        if module.startswith("numpy.random"):  # a space's saved generator, whose layout changed with NumPy
            return _OldObject
        return super().find_class(module, name)


def _modern(space: Any) -> Any:
    """A space of the old `gym` package as Gymnasium's."""
    if not isinstance(space, _OldObject):
        for part in getattr(space, "spaces", {}).values() if isinstance(space, gym.spaces.Dict) else ():
            _modern(part)
        space._np_random = None
        return space
    return modern_space(space)


def _algorithm(data: dict[str, Any]) -> Any:
    """The class that saved `data`. A zip does not name it, but its settings give it away."""
    policy_class = pickle.loads(base64.b64decode(data["policy_class"][":serialized:"]))
    modules = [base.__module__ for base in policy_class.__mro__]  # the class may be the user's own
    if jax_module := next((module for module in modules if module.startswith("sbx.")), None):
        name = jax_module.split(".")[1]
        return getattr(import_extra("sbx", "sb3", also="sbx-rl"), "CrossQ" if name == "crossq" else name.upper())
    module = " ".join(module for module in modules if module.startswith("sb3_contrib."))
    contrib = {
        "RecurrentPPO": "recurrent" in module,
        "MaskablePPO": "maskable" in module,
        "TRPO": "cg_max_steps" in data,
        "TQC": "top_quantiles_to_drop_per_net" in data,
        "QRDQN": "qrdqn" in module,
        "ARS": "n_delta" in data,
        "CrossQ": "crossq" in module,
    }
    core = {
        "DQN": "exploration_rate" in data,
        "SAC": "target_entropy" in data,
        "DDPG": data.get("policy_delay") == 1 and data.get("target_noise_clip") == 0,
        "TD3": "policy_delay" in data,
        "PPO": "clip_range" in data,
        "A2C": "gae_lambda" in data,
    }
    name = next((name for name, matches in {**contrib, **core}.items() if matches), None)
    if name is None:
        raise ValueError("its algorithm is unknown")
    if name in contrib:
        return getattr(import_extra("sb3_contrib", "sb3", also="sb3-contrib"), name)
    return getattr(import_extra("stable_baselines3", "sb3"), name)


def load_model(path: PathLike) -> Any:
    """The model in a `.zip`, on the CPU. Global random state is left alone."""
    file = Path(path) if Path(path).exists() else Path(f"{path}.zip")
    if not file.is_file():
        raise ArgumentError(f"There is no model file {path}. Give the path of a .zip written by model.save.")
    import_extra("stable_baselines3", "sb3")
    try:
        with zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
        replacements = {key: value for key, value in _TRAINING_ONLY.items() if key in data}
        for key in ("observation_space", "action_space"):
            replacements[key] = _modern(_Unpickler(io.BytesIO(base64.b64decode(data[key][":serialized:"]))).load())
        with borrowed_globals():
            return _algorithm(data).load(file, device="cpu", custom_objects=replacements)
    except SafeGymError:
        raise
    except Exception as error:
        raise ArgumentError(
            f"{file} cannot be loaded as an SB3 model ({error!r:.300}). Give a .zip written by model.save, "
            "or load the model yourself and pass the object. The file of a repair goes to --repair."
        ) from error


def checkpoint_steps(path: PathLike) -> int | None:
    """The training step in the name that SB3's `CheckpointCallback` gives a model."""
    found = _CHECKPOINT.fullmatch(Path(path).name)
    return int(found[2]) if found else None


def own_statistics(path: PathLike) -> Path | None:
    """The statistics that `CheckpointCallback` saved beside a model, if it did."""
    found = _CHECKPOINT.fullmatch(Path(path).name)
    file = Path(path).with_name(f"{found[1]}_vecnormalize_{found[2]}_steps.pkl") if found else None
    return file if file and file.is_file() else None


def load_statistics(path: PathLike) -> Any:
    """The `VecNormalize` in a file, frozen."""
    import_extra("stable_baselines3", "sb3")
    try:
        with open(path, "rb") as file:
            statistics = _Unpickler(file).load()
        statistics.observation_space = _modern(statistics.observation_space)
        statistics.action_space = _modern(statistics.action_space)
    except Exception as error:
        raise ArgumentError(
            f"{path} cannot be loaded as VecNormalize statistics ({error!r:.300}). "
            "Give the file written by VecNormalize.save."
        ) from error
    return frozen(statistics)


def frozen(statistics: Any) -> Any:
    """Stop a detached `VecNormalize` from updating, and let it be pickled."""
    # It deletes the last two when it is pickled or copied, and fails if they are missing.
    vars(statistics).update(training=False, class_attributes={}, returns=np.zeros(1))
    return statistics


def check_has_seen_data(statistics: Any) -> None:
    """Refuse a `VecNormalize` that is still at its first values."""
    if statistics is None or not statistics.norm_obs:
        return
    moments = statistics.obs_rms.values() if isinstance(statistics.obs_rms, dict) else [statistics.obs_rms]
    if any(part.count < 1 and not part.mean.any() and (part.var == 1).all() for part in moments):
        raise ArgumentError(
            "These VecNormalize statistics have seen no data, so the model would act on other numbers than it was "
            "trained on. Pass those from training, which VecNormalize.save writes."
        )


def looks_normalised(model: Any) -> bool:
    """Whether the last observations that a model kept show `VecNormalize`. It errs toward silence."""
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if raw is None or not hasattr(model, "replay_buffer"):
        return raw is not None
    # An off-policy model keeps `raw` either way, so only an observation that the env cannot give tells.
    space = model.observation_space
    if not (isinstance(raw, np.ndarray) and isinstance(seen, np.ndarray) and isinstance(space, gym.spaces.Box)):
        return False
    if raw.dtype != seen.dtype:
        return True
    slack = 0.1 * (space.high.astype(float) - space.low)
    return bool(space.contains(raw[0]) and ((seen < space.low - slack) | (seen > space.high + slack)).any())
