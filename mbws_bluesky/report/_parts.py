"""What a page is made of."""

import base64
import io
from dataclasses import dataclass, field

from matplotlib.figure import Figure

DPI = 120


@dataclass(frozen=True)
class Picture:
    """A figure with its caption."""

    figure: Figure
    caption: str

    @property
    def png(self) -> str:
        """In base 64."""
        file = io.BytesIO()
        self.figure.savefig(file, format="png", dpi=DPI, pil_kwargs={"compress_level": 2})
        return base64.b64encode(file.getvalue()).decode()


@dataclass(frozen=True)
class Table:
    """Rows of text. With a head its cells are numbers; without, each row is a name and a value."""

    rows: list[list[str]]
    head: list[str] = field(default_factory=list)
    caption: str = ""
    #: Whether the values are sentences.
    prose: bool = False


Part = Picture | Table | str
