"""A policy in an `.onnx` file. The file holds a graph of arithmetic, and no Python."""

import copy
import functools
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError, import_extra
from safegym.policies.base import Memory, Policy
from safegym.utils.arrays import first_leaf
from safegym.utils.files import PathLike
from safegym.utils.validation import Array

_TYPES = {"float": "float32", "double": "float64"}
_BY_HAND = "Run the file with onnxruntime in a function of your own, and pass that."


# A tensor that is stored apart has an entry with the key "location", then the length of a file's name, then that name.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")


def _weight_files(path: Path, graph: bytes) -> list[Path]:
    """The files in which a graph keeps its weights."""
    files = [Path(f"{path}.data")]
    for entry in _LOCATION.finditer(graph):
        length = sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(entry[1]))
        files.append(path.parent / graph[entry.end() : entry.end() + length].decode(errors="replace"))
    return [file for file in dict.fromkeys(files) if os.path.isfile(file)]


class OnnxPolicy(Policy):
    """Feeds observations to the graph, and takes the output that is named for the action, or else the first.

    On a Discrete space, an output with a number for each action gives the action with the largest.
    """

    batched = costly = True

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path).resolve()
        self.name = self._path.name
        self.origin = {"policy": os.fspath(path)}
        self._action_space: Any = None
        try:
            graph = self._path.read_bytes()
        except OSError as error:
            raise ArgumentError(f"Cannot read the policy {path}: {error.strerror}. Check the path.") from error
        _ = self._session  # it refuses a graph whose weights are missing, or lie outside its folder
        digest = hashlib.sha256(graph)
        for file in _weight_files(self._path, graph):
            digest.update(file.read_bytes())
        self._digest = digest.hexdigest()

    @functools.cached_property
    def _session(self) -> Any:
        runtime = import_extra("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            return runtime.InferenceSession(str(self._path), options, providers=["CPUExecutionProvider"])
        except Exception as error:
            raise ArgumentError(f"{self._path} is no ONNX model ({error!s:.200}). Export it again.") from error

    @functools.cached_property
    def _output(self) -> str:
        names = [output.name for output in self._session.get_outputs()]
        actions = [name for name in names if "action" in name.lower() and "shape" not in name.lower()]
        deterministic = [name for name in actions if "deterministic" in name]
        return str((deterministic or actions or names)[0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_session"}

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        twin = copy.copy(self)
        twin._action_space = action_space
        return twin

    def _feeds(self, observations: Any) -> dict[str, Array]:
        inputs = self._session.get_inputs()
        names = [one.name for one in inputs]
        if not isinstance(observations, Mapping):
            observations = {names[0]: observations}
        elif len(names) == 1 and names[0] not in observations and (len(observations) == 1 or "policy" in observations):
            observations = {names[0]: observations.get("policy", first_leaf(observations))}
        if not set(names) <= set(observations):
            raise ArgumentError(f"{self.name} takes {names}, and the env gives only {list(observations)}. {_BY_HAND}")
        feeds = {}
        for one in inputs:
            kind = one.type.removeprefix("tensor(").removesuffix(")")
            feeds[one.name] = np.asarray(observations[one.name], _TYPES.get(kind, kind))
        return feeds

    def _run(self, feeds: Mapping[str, Array], rows: Any) -> Array:
        try:
            return np.asarray(self._session.run([self._output], {name: feeds[name][rows] for name in feeds})[0])
        except Exception as error:
            raise ArgumentError(f"{self.name} does not take this env's observations: {error!s:.300}") from error

    def _outputs(self, feeds: dict[str, Array]) -> Array:
        first = self._session.get_inputs()[0]
        count, axes = len(feeds[first.name]), feeds[first.name].ndim
        if len(first.shape) == axes - 1 > 0:  # the graph takes one observation, with no axis for a batch
            return np.array([self._run(feeds, row) for row in range(count)])
        size = first.shape[0] if first.shape else None
        if not isinstance(size, int):
            return self._run(feeds, slice(None))
        blocks = (np.arange(start, start + size).clip(max=count - 1) for start in range(0, count, size))
        return np.concatenate([np.atleast_1d(self._run(feeds, rows)) for rows in blocks])[:count]

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        outputs, space = self._outputs(self._feeds(observations)), self._action_space
        if isinstance(space, gym.spaces.Discrete) and outputs.dtype.kind == "f" and outputs[0].size == space.n > 1:
            return space.start + outputs.reshape(len(outputs), -1).argmax(axis=1), None
        return outputs, None

    def essence(self) -> object:
        return self._digest
