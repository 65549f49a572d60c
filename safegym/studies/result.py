"""What the results of all studies have."""

import dataclasses
import importlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from safegym.certificates.base import Certificate, Shown
from safegym.certificates.files import certificate_from_dict
from safegym.errors import ArgumentError
from safegym.helpers.files import PathLike
from safegym.helpers.frozen import frozen
from safegym.storage.documents import write_document
from safegym.storage.studies import VERSION

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Shown, ABC):
    """Its fields are plain data or certificates, and its file holds them by their names."""

    _format: ClassVar[str]
    _certificates: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, frozen(value))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as its file holds it."""
        return {
            name: value.to_dict() if isinstance(value, Certificate) else value for name, value in vars(self).items()
        }

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any], source: object) -> Self:
        try:
            certificates = {
                name: stored[name] and certificate_from_dict(stored[name], source) for name in cls._certificates
            }
            return cls(**{**stored, **certificates})
        except (KeyError, TypeError) as error:
            raise ArgumentError(f"{source} is not a whole {cls._format} file ({error!r:.200}). Run again.") from error

    def save(self, path: PathLike) -> None:
        """Write it to `path` as JSON, which `load` reads. The file is replaced whole or not at all."""
        write_document(path, self._format, VERSION, self.to_dict())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw it on the Matplotlib axes `ax`, or in a new figure, which may have further panels."""
        from safegym.report.study_plots import plot_result  # keeps Matplotlib out of `import safegym`

        return plot_result(self, ax or importlib.import_module("matplotlib.pyplot").figure)

    @abstractmethod
    def __str__(self) -> str:
        """The result in words."""
