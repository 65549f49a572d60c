"""What the results of all studies have."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from safegym.certificates.base import Certificate
from safegym.certificates.files import certificate_from_dict
from safegym.certificates.result import Result
from safegym.errors import ArgumentError
from safegym.utils.drawing import new_figure, pyplot_figure
from safegym.utils.frozen import frozen
from safegym.utils.sections import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult(Result):
    """Its fields are plain data or certificates, and its file holds those by their names.

    A field whose name begins with an underscore is for a user's own object, which no file holds.
    """

    _certificates: ClassVar[tuple[str, ...]]  # the names of the fields that are certificates, or None
    _picture_shows: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not name.startswith("_"):
                object.__setattr__(self, name, frozen(value))

    def to_dict(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name[0] != "_"}
        return data | {name: data[name].to_dict() for name in self._certificates if data[name]}

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any], source: object) -> Self:
        try:
            certificates = {
                name: certificate_from_dict(stored[name], source) for name in cls._certificates if stored[name]
            }
            return cls(**{**stored, **certificates})
        except (KeyError, TypeError) as error:
            raise ArgumentError(f"{source} is not a whole {cls._format} file ({error!r:.200}). Run again.") from error

    def _with_certificates(self, change: Callable[[Certificate], Certificate]) -> Self:
        """The result with each of its certificates changed."""
        held = {name: getattr(self, name) for name in self._certificates}
        changed: dict[str, Any] = {name: change(certificate) for name, certificate in held.items() if certificate}
        return dataclasses.replace(self, **changed)

    @abstractmethod
    def _draw(self, target: "Axes | Callable[..., Any]") -> "Axes":
        """Draw on some axes, or on a figure from a function like `Figure`. Returns the main axes."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result.

        Args:
            ax: The Matplotlib axes to draw on. None makes a figure, which may have further panels.

        Returns:
            The main axes.
        """
        return self._draw(ax or pyplot_figure)

    def _picture(self) -> Picture:
        return Picture(lambda: self._draw(new_figure).figure, self._picture_shows)
