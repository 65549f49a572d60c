"""Where the files of an RL Zoo agent are, and what its YAML says. That is read as data, and never evaluated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, import_extra
from safegym.policies.sb3.files import checkpoint_steps, own_statistics
from safegym.utils.files import PathLike

_MAX_YAML_BYTES = 1 << 20


@dataclass(frozen=True)
class _Code:
    """A Python object that YAML names, and that is never built."""

    tag: str


def _read_yaml(file: Path) -> dict[str, Any]:
    yaml = import_extra("yaml", "sb3")

    def python_value(loader: Any, tag: str, node: Any) -> Any:
        if tag == "object/apply:collections.OrderedDict":
            return dict(*loader.construct_sequence(node, deep=True))
        if tag == "tuple":
            return tuple(loader.construct_sequence(node, deep=True))
        return _Code(tag)

    loader: Any = type("Loader", (yaml.SafeLoader,), {})
    loader.add_multi_constructor("tag:yaml.org,2002:python/", python_value)
    try:
        if file.stat().st_size > _MAX_YAML_BYTES:
            raise ValueError(f"it is over the limit of {_MAX_YAML_BYTES >> 20} MB")
        content = yaml.load(file.read_bytes(), loader)
        if not isinstance(content, dict):
            raise ValueError("it holds no settings")
    except FileNotFoundError:
        raise ArgumentError(f"{file} is missing. Copy the agent's whole folder, as RL Zoo wrote it.") from None
    except (OSError, ValueError, TypeError, RecursionError, yaml.YAMLError) as error:
        raise ArgumentError(f"{file} is damaged ({' '.join(str(error).split()):.200}). Restore it.") from error
    return content


def plain(value: Any, setting: str, file: Path) -> Any:
    """A setting, refused if a Python object stands anywhere in it."""
    if isinstance(value, _Code):
        raise ArgumentError(
            f"{setting} in {file} holds the Python object {value.tag}, which is never built from a file. Make the env "
            "yourself, and pass the model's .zip."
        )
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ():
        plain(part, setting, file)
    return value


def named_wrappers(config: Mapping[str, Any], setting: str, file: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and the arguments of each wrapper in a setting."""
    entries = config.get(setting) or []
    for entry in entries if isinstance(entries, list) else [entries]:
        name, arguments = next(iter(entry.items())) if isinstance(entry, dict) and len(entry) == 1 else (entry, {})
        name = name.tag.removeprefix("name:") if isinstance(name, _Code) else name
        if not isinstance(name, str) or not isinstance(arguments, dict | None):
            raise ArgumentError(f"{setting} in {file} is damaged: {entry!r:.100} is no class with its arguments.")
        yield name, plain(arguments or {}, setting, file)


def _settings_in(folder: Path) -> list[Path]:
    """The zoo keeps `ENV/config.yml` beside `ENV.zip`. On the Hugging Face hub, it is in the folder itself."""
    places = [folder, *(path for path in folder.iterdir() if path.is_dir())]
    return [path for path in places if any((path / name).exists() for name in ("config.yml", "args.yml"))]


def folder_around(model: PathLike) -> Path | None:
    """The agent's folder that a model lies in, or in a folder of checkpoints within."""
    given = Path(model)
    if not (given.is_file() or Path(f"{given}.zip").is_file()):
        return None
    for folder in (given.parent, given.parent.resolve().parent):
        try:
            found = _settings_in(folder)
        except OSError:  # a folder that may not be read is nobody's agent
            return None
        if len(found) == 1 and all((found[0] / name).is_file() for name in ("config.yml", "args.yml")):
            return folder if _is_the_zoos(found[0], folder) else None
    return None


def _is_the_zoos(settings: Path, folder: Path) -> bool:
    """Other tools write files of these names too. The zoo's name an env, after which their folder is called."""
    try:
        env = _read_yaml(settings / "args.yml").get("env")
    except ArgumentError:
        return False
    return isinstance(env, str) and (settings == folder or settings.name == env.rpartition(":")[2].replace("/", "-"))


@dataclass(frozen=True)
class ZooFolder:
    """One agent's folder.

    Attributes:
        settings: The folder of its YAML files.
        model: The model that is meant: the one that was named, or else the last.
    """

    path: Path
    settings: Path
    model: Path
    config: Mapping[str, Any]
    args: Mapping[str, Any]

    @staticmethod
    def of(given: PathLike) -> "ZooFolder":
        """Open a folder, or that around a model."""
        path = Path(given)
        names_a_model = path.suffix == ".zip" or Path(f"{path}.zip").is_file()
        folder = (folder_around(path) or path.parent) if names_a_model else path
        settings = _only_settings(folder)
        config, args = _read_yaml(settings / "config.yml"), _read_yaml(settings / "args.yml")
        if "policy" not in config or not isinstance(args.get("env"), str):
            damaged = settings / ("args.yml" if "policy" in config else "config.yml")
            raise ArgumentError(f"{damaged} is damaged: it lacks a setting. Restore it.")
        return ZooFolder(folder, settings, path if names_a_model else _last_model(folder, settings), config, args)

    @property
    def env_arguments(self) -> dict[str, Any]:
        """The arguments that the env was made with."""
        file = self.settings / "env_kwargs.yml"
        if file.is_file():
            given = _read_yaml(file)
        elif self.args.get("env_kwargs") is not None:
            given, file = self.args["env_kwargs"], self.settings / "args.yml"
        else:
            given, file = self.config.get("env_kwargs") or {}, self.settings / "config.yml"
        if not isinstance(plain(given, "env_kwargs", file), dict):
            raise ArgumentError(f"env_kwargs in {file} is {given!r:.100}, and is never evaluated. Write a mapping.")
        return {key: value for key, value in given.items() if key != "render_mode"}

    @property
    def statistics(self) -> Path | None:
        """The file of the model's `VecNormalize`, if it was trained under one."""
        if not self.config.get("normalize"):
            return None
        on_the_hub = self.settings / "vec_normalize.pkl"
        return own_statistics(self.model) or (
            on_the_hub if on_the_hub.is_file() else self.settings / "vecnormalize.pkl"
        )

    def recorded_returns(self) -> list[float]:
        """The returns that the zoo's own evaluation found for this model, if the folder has them."""
        try:
            with np.load(self.path / "evaluations.npz", allow_pickle=False) as stored:
                steps, results = stored["timesteps"], stored["results"].reshape(len(stored["timesteps"]), -1)
        except (OSError, ValueError, KeyError, EOFError):
            return []
        if self.model.stem == "best_model":
            return list(results[results.mean(axis=1).argmax()])
        # An evaluation is of few episodes and not of these very weights, so the three nearest are taken together.
        nearest = np.argsort(np.abs(steps - (checkpoint_steps(self.model) or steps[-1])))[:3]
        return list(results[nearest].ravel())


def _only_settings(folder: Path) -> Path:
    if not folder.is_dir():
        raise ArgumentError(f"There is no folder {folder}. Give one like logs/ppo/CartPole-v1_1.")
    found = _settings_in(folder)
    if len(found) == 1:
        return found[0]
    holds_something = any(path.is_dir() or path.suffix == ".zip" for path in folder.iterdir())
    if not found and holds_something and not any(folder.glob("*/*/config.yml")):
        name = folder.resolve().name.rpartition("_")[0] or "ENV"
        raise ArgumentError(
            f"{folder / name / 'config.yml'} is missing. Copy the agent's whole folder, as RL Zoo wrote it."
        )
    raise ArgumentError(
        f"{folder} is not the folder of one agent, with ENV.zip and ENV/config.yml. Give one like "
        "logs/ppo/CartPole-v1_1."
    )


def _last_model(folder: Path, settings: Path) -> Path:
    if settings == folder:
        models = [path for path in folder.glob("*.zip") if path.name != "train_eval_metrics.zip"]
        if len(models) != 1:
            raise ArgumentError(f"{folder} holds {len(models)} models. Give the path of one .zip in it.")
        return models[0]
    model, best = folder / f"{settings.name}.zip", folder / "best_model.zip"
    if not model.exists() and best.exists():
        raise ArgumentError(f"{model} is missing. To take the best model so far instead, give {best}.")
    return model
