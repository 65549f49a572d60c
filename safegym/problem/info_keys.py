"""Keys that `info` has on some steps only. One that it never has may be misspelt, and would hide every failure."""

import ast
import difflib
from collections.abc import Mapping
from typing import Any

from safegym.problem.syntax import dotted_name

KEY_REMEDY = "Name something that is there, or say what a step without the key counts as, with info.get(key, default)"


class InfoKeys:
    """The keys that the text of a condition names, as paths such as `info.episode.r`.

    Attributes:
        unseen: Those that no step has had so far.
        passed_over: What the latest step that lacked a key did have, in words. None if none lacked one.
    """

    def __init__(self, tree: ast.expr | None) -> None:
        self.unseen = set() if tree is None else _paths_in(tree)
        self.passed_over: str | None = None

    def look_at(self, info: Any) -> None:
        """Note the keys of a step, or of a batch."""
        self.unseen = {path for path in self.unseen if not _has(info, path.removeprefix("info."))}


def _paths_in(tree: ast.expr) -> set[str]:
    methods = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    paths = (dotted_name(node) for node in ast.walk(tree) if id(node) not in methods)
    return {path for path in paths if path and path.startswith("info.")}


def _has(info: Any, path: str) -> bool:
    if not isinstance(info, Mapping):
        return False
    return path in info or any(_has(info[key], path[len(key) + 1 :]) for key in info if path.startswith(f"{key}."))


def looks_misspelt(path: str, passed_over: str) -> bool:
    """Whether a step that lacked a key had one that is spelt much like it."""
    keys = passed_over.partition("its keys are ")[2].split(", ")
    return bool(difflib.get_close_matches(path.rpartition(".")[2], keys, n=1, cutoff=0.75))
