"""The policies to choose among, by name: from a mapping, a list or a folder. Nothing is loaded here."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safegym.errors import ArgumentError
from safegym.policies.sb3.files import checkpoint_steps
from safegym.studies.systems import is_path

MAX_POLICIES = 1000
_NO_MODEL = "train_eval_metrics.zip"  # the Hugging Face hub keeps it beside a zoo agent


def _files_in(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise ArgumentError(f"There is no folder {folder}. Give one that holds checkpoints, or a list of policies.")
    files = [file for pattern in ("*", "*/*") for file in folder.glob(pattern) if file.suffix in (".zip", ".onnx")]
    models = [file for file in files if file.name != _NO_MODEL and file.is_file()]
    if not models:
        raise ArgumentError(
            f"{folder} holds no .zip or .onnx file. Give the folder that the checkpoints were saved in."
        )
    return sorted(models, key=lambda file: (checkpoint_steps(file) is None, checkpoint_steps(file) or 0, str(file)))


def _names_for(policies: list[Any]) -> list[str]:
    """The shortest kind of name that tells them all apart."""
    own = [Path(one).stem if is_path(one) else getattr(one, "__name__", "") for one in policies]
    in_folder = [f"{Path(one).parent.name}/{Path(one).stem}" if is_path(one) else "" for one in policies]
    for names in (own, in_folder):
        if all(names) and len(set(names)) == len(names) and "<lambda>" not in names:
            return names
    return [str(index) for index in range(len(policies))]


def named_policies(policies: Any) -> dict[str, Any]:
    """Each policy or file under its name."""
    if is_path(policies):
        policies = _files_in(Path(policies))
    if not isinstance(policies, Mapping | list | tuple) or not policies:
        raise ArgumentError(f"policies={policies!r:.100} is not allowed: give a mapping, a list or a folder of them.")
    if len(policies) > MAX_POLICIES:
        raise ArgumentError(f"There are {len(policies):,} policies; the limit is {MAX_POLICIES:,}. Give fewer.")
    if not isinstance(policies, Mapping):
        return dict(zip(_names_for(list(policies)), policies, strict=True))
    if odd := [name for name in policies if not isinstance(name, str)]:
        raise ArgumentError(f"The name {odd[0]!r:.100} is not text. Name each policy with a string.")
    return dict(policies)
