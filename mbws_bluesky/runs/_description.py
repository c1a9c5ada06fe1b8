"""A run's one description, which plans write and all else reads. See docs/reference/runs.md."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

from .. import __version__
from ..analysis import Dye, Preparation, Shape, Stack, SurveyFit
from ..errors import InputError
from ..optics import Calibration, Corrector, Optics, Point

RUN_FORMAT = 2

#: A document as Bluesky hands it over.
Document = Mapping[str, Any]

Kind = Literal[
    "stock",  # none of our plans or steps has written to it
    "steps",  # a lab's own plan, made of our steps
    "frames",  # at one place
    "stack",
    "survey",
    "substacks",
    "tiles",
    "time_lapse",
    "wavefronts",  # computed, and no frames
    "calibration",
    "lag",
    "fit",
    "registration",
    "troubleshooting",
]


class Source(TypedDict):
    """An instrument's driver. ``simulated`` is None for a part that a person moves."""

    driver: str
    simulated: bool | None


class Tiles(TypedDict):
    radius: float
    width: float
    shape: list[int]


class VolumeGeometry(TypedDict):
    pitch: float
    z_step: float
    top: float
    origin: NotRequired[list[float]]
    sha256: str


# These are keys of the start document itself. Any other field lies under "mbws", where it cannot
# meet a key that a lab has been using.
RELEASED_KEYS = (
    *("rig", "simulated", "seed", "optics", "settings", "calibration", "calibration_uid"),
    *("survey_uid", "model", "volume", "method", "targets", "frame_matrix", "center", "z_step"),
    *("provides", "dye", "tiles", "source", "num_points", "num_feedback"),
)
_EVEN_IF_NONE = ("seed", "calibration_uid", "survey_uid")


@dataclass(frozen=True, eq=False)
class Description:
    """What a run is, and what it was made from. A lab's own metadata is no part of it."""

    kind: Kind = "stock"
    version: str = __version__

    rig: str | None = None
    simulated: bool = False
    seed: int | None = None
    drivers: Mapping[str, Source] = field(default_factory=dict)
    #: The rig's detector channels, and the one whose fields have no suffix.
    channels: tuple[str, ...] = ()
    channel: str = ""
    settings: Mapping[str, float | str] | None = None

    optics: Optics | None = None
    #: The keys of the rig file on which a calibration depends, such as "scanner_field_volts".
    setup: Mapping[str, str] = field(default_factory=dict)
    calibration: Calibration | None = None
    calibration_uid: str | None = None
    #: The name of a corrector that is no SLM. It is a label, and nothing is looked up by it.
    corrector: str | None = None
    #: "survey" for the model that run ``survey_uid`` holds; or the kind of a model that was given.
    model: str | None = None
    survey_uid: str | None = None
    model_stream: str | None = None
    volume: VolumeGeometry | None = None
    #: How far the sample has moved since the model was made, µm.
    shift: Point = (0.0, 0.0, 0.0)
    method: str | None = None
    targets: tuple[Point, ...] | None = None

    frame_matrix: list[list[float]] | None = None
    center: tuple[float, float] | None = None
    #: Between a sub-stack's frames: the piezo's step, and the focus's.
    z_step: float | None = None
    plane_step: float | None = None
    tiles: Tiles | None = None
    #: A survey's arguments of `fit_survey`.
    dye: Dye | None = None
    shape: Shape = "surface"
    wall: float | None = None
    n_wall: float | None = None
    algorithm: str | None = None
    source: str | None = None
    provides: Literal["calibration", "interface"] | None = None
    num_points: int | None = None
    num_feedback: int | None = None

    @property
    def ours(self) -> bool:
        """Whether our plans or steps wrote its streams."""
        return self.kind != "stock"

    @property
    def simulated_instruments(self) -> list[str]:
        return [name for name, source in self.drivers.items() if source["simulated"]]

    @property
    def mixed(self) -> bool:
        """Whether some instruments were simulated and others real."""
        return {True, False} <= {source["simulated"] for source in self.drivers.values()}

    @property
    def frames_simulated(self) -> bool:
        return bool(self.drivers["scanner"]["simulated"]) if self.drivers else self.simulated

    def field_of(self, name: str, channel: str | None) -> str:
        """The field of ``primary`` with a channel's "image", "mean", "saturated" or "gain"."""
        if channel in (None, self.channel):
            return name
        if channel not in self.channels:
            raise InputError(f"The run has no channel {channel!r}; it has {list(self.channels)}.")
        return f"{name}_{channel}"

    def require_corrector(self, given: type[Corrector]) -> None:
        """Refuse to recompute the run's commands with another class than the one that made them."""
        if (used := self.corrector or "SlmCorrector") != given.__name__:
            raise InputError(
                f"This run's commands were made by {used}, and runs hold no code. In Python, give "
                "that class as corrector=."
            )

    def fit(self, stack: Stack) -> SurveyFit:
        """Fit a survey's frames as this run did."""
        prepared = Preparation(self.dye or "above", self.shape, self.wall, self.n_wall)
        return prepared.fit(stack, self.optics, self.calibration)

    def _values(self) -> dict[str, object]:
        """A run with an SLM says nothing of its corrector."""
        return {k: plain(v) for k, v in vars(self).items() if v or k != "corrector"}

    def to_text(self) -> str:
        """As JSON, for an event of the stream ``description``."""
        return json.dumps(self._values(), ensure_ascii=False)

    @classmethod
    def from_text(cls, text: str) -> "Description":
        return cls.from_values(json.loads(text))

    def to_start(self) -> dict[str, object]:
        """Its part of a start document."""
        values = self._values()
        released = {key: values.pop(key) for key in RELEASED_KEYS}
        always = _EVEN_IF_NONE if self.ours else ()
        start = {k: v for k, v in released.items() if v is not None or k in always}
        start["mbws"] = values | {"mixed": self.mixed, "keys": list(start)}
        if self.ours:
            start |= {"mbws_format": RUN_FORMAT, "mbws_version": self.version}
        return start

    @classmethod
    def from_values(cls, values: Document) -> "Description":
        known = {f.name for f in dataclasses.fields(cls)}
        given = {key: value for key, value in values.items() if key in known and value is not None}
        for key, revive in _REVIVERS.items():
            if key in given:
                given[key] = revive(given[key])
        return cls(**given)


_REVIVERS: dict[str, Callable[..., object]] = {
    "optics": lambda values: Optics(**values),
    "calibration": lambda values: Calibration(**values),
    "targets": lambda points: tuple(map(tuple, points)),
    **dict.fromkeys(["channels", "shift", "center"], tuple),
}


def plain(value: object) -> object:
    """A value as a document can hold it. A device becomes its name."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Calibration):
        return value.to_dict()
    if isinstance(value, Optics):
        return dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):  # such as a pandas Series
        return plain(value.tolist())
    if isinstance(value, list | tuple | range | set | frozenset):
        return [plain(item) for item in value]
    return getattr(value, "name", getattr(value, "__name__", type(value).__name__))
