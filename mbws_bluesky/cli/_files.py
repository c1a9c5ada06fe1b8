"""``mbws correct``, ``fit-calibration`` and ``import``: a lab's own files, without our devices."""

import enum
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ..errors import InputError
from ._optics import OpticsFlags, assumed_optics
from ._options import DEFAULT_STORE, Method, Store, flag, option, say, with_groups
from ._stacks import Channel, Reading, StackFile, Zoom, describe_voxels, read_oriented

if TYPE_CHECKING:
    from numpy.typing import NDArray


# Spelt out, so that mypy holds these two to the choices that `analysis` has.
class Dye(enum.StrEnum):
    above = "above"
    below = "below"
    sheet = "sheet"


class Shape(enum.StrEnum):
    surface = "surface"
    plane = "plane"
    window = "window"
    layer = "layer"
    tube = "tube"
    sphere = "sphere"


ImageFormat = enum.StrEnum("ImageFormat", "png bmp")
DyeSide = Annotated[Dye, option("What is bright: either side of the surface, or a sheet on it.")]
SampleShape = Annotated[Shape, option("The model to fit. A surface is any map of heights.")]
Wall = Annotated[float | None, option("The thickness of a window (170) or a tube's wall, µm.")]
WallIndex = Annotated[float | None, option("The index of that glass (1.52), or of the layer.")]


@with_groups
def correct(
    stack: StackFile,
    *,
    target: Annotated[
        tuple[float, float, float] | None,
        option(
            "µm from the frame's centre: along columns and rows, or with --calibration along the "
            "stage's axes. z is on the stack's own scale.",
            "X Y Z",
        ),
    ] = None,
    targets: Annotated[Path | None, option("A CSV or .mat with columns x, y, z.", "FILE")] = None,
    depth: Annotated[bool, flag("--depth", "Count the targets' z from the model's top.")] = False,
    out: Annotated[Path, option("A new or empty folder for the results.", "DIR")] = Path(
        "mbws-correction"
    ),
    calibration: Annotated[
        Path | None, option("Orients the stack, and gives SLM images.", "FILE")
    ] = None,
    zoom: Zoom = None,
    image_format: Annotated[ImageFormat, option("Of the SLM images.")] = ImageFormat.png,
    lut: Annotated[Path | None, option("The SLM's phase-response table.", "FILE")] = None,
    flatness: Annotated[Path | None, option("The SLM's flatness map.", "FILE")] = None,
    method: Annotated[Method, option("The solver.")] = Method.auto,
    flags: OpticsFlags,
    reading: Reading,
    dye: DyeSide = Dye.above,
    shape: SampleShape = Shape.surface,
    wall: Wall = None,
    n_wall: WallIndex = None,
) -> None:
    """Compute wavefronts from your own survey stack."""
    if target is None and targets is None:
        raise InputError("Say where to focus, with --target X Y Z or --targets FILE.csv.")
    if sys.argv.count("--target") > 1:  # the parser would silently keep the last
        raise InputError("--target takes one target. For several, use --targets FILE.csv.")
    if calibration is None and (lut or flatness):
        raise InputError("--lut and --flatness apply to SLM images, which need --calibration.")
    if out.exists() and any(out.iterdir()):
        raise InputError(f"{out} already holds files. Give another folder with --out.")
    from .. import files
    from ..analysis import Preparation
    from ..offline import PatternWriter, aim_at, write_correction
    from ..optics import as_point, compute_wavefronts, require_coverage

    prepared = Preparation(dye.value, shape.value, wall, n_wall)
    points = ([target] if target else []) + (files.read_targets(targets) if targets else [])
    geometry = files.read_calibration(calibration) if calibration else None
    optics, assumed = assumed_optics(geometry, flags)
    panel = PatternWriter(geometry, optics, lut, flatness, image_format.value) if geometry else None
    survey = read_oriented(stack, geometry, zoom, reading)
    print(describe_voxels(survey), assumed, sep="\n", flush=True)

    say("Fitting the interface and computing...")
    fit = prepared.fit(survey, optics, geometry)
    points = [(x, y, z + depth * fit.model.surface_z) for x, y, z in points]
    for point in points:
        require_coverage(fit.model, as_point(point), optics)
    wavefronts = compute_wavefronts(fit.model, points, optics, method.value)
    say("Writing...")
    md = {"source": stack.name, "dye": dye.value, "method": method.value}
    write_correction(out, survey, prepared, fit, wavefronts, panel, md)

    print(f"Interface: {fit.summary}")
    for number, wavefront in enumerate(wavefronts[:10], start=1):
        place = "({:g}, {:g}, {:g})".format(*wavefront.target)
        column, row, piezo = aim_at(survey, wavefront, geometry)
        print(
            f"Target {number} at {place}: centre the scan on the survey's column {column:.1f}, row "
            f"{row:.1f}, and put the objective at z = {piezo:.2f} µm."
        )
    print(f"Results are in {out}: see targets.csv and report.html.")
    if panel is None:
        print("SLM images need --calibration.")


@with_groups
def import_(
    stack: StackFile,
    *,
    store: Store = DEFAULT_STORE,
    survey: Annotated[bool, option("Whether it holds an interface to reconstruct.")] = True,
    calibration: Annotated[
        Path | None, option("Orients the stack, and straightens its model.", "FILE")
    ] = None,
    zoom: Zoom = None,
    reading: Reading,
    dye: DyeSide = Dye.above,
    shape: SampleShape = Shape.surface,
    wall: Wall = None,
    n_wall: WallIndex = None,
    flags: OpticsFlags,
) -> None:
    """Store your own stack as a run, and print its uid."""
    if not survey and (shape != Shape.surface or wall or n_wall):
        raise InputError("--shape, --wall and --n-wall describe a survey. Leave out --no-survey.")
    from .. import files
    from ..analysis import Preparation
    from ..offline import import_stack
    from ..store import StoreWriter

    Preparation(dye.value, shape.value, wall, n_wall)  # refuses bad options before the reading
    geometry = files.read_calibration(calibration) if calibration else None
    optics, assumed = assumed_optics(geometry, flags)
    frames = read_oriented(stack, geometry, zoom, reading)
    say(f"{describe_voxels(frames)}\n{assumed}")  # standard output is the uid alone
    with StoreWriter(store) as writer:
        try:
            uid = import_stack(
                frames,
                writer,
                dye=dye.value if survey else None,
                shape=shape.value,
                wall=wall,
                n_wall=n_wall,
                optics=optics,
                calibration=geometry,
                md={"source": stack.name},
            )
        except InputError as error:
            error.add_note("For a stack that is not a survey, add --no-survey.")
            raise
    print(uid)


def _series(table: Path, columns: list[str], channel: int) -> "tuple[list[NDArray], NDArray]":
    """The mean frame of each file that a CSV lists, and the two numbers beside it."""
    import numpy as np

    from ..files import read_frames, read_table

    rows = read_table(table, required=["file", *columns], text=["file"])
    frames = [read_frames(table.parent / name, channel).mean(axis=0) for name in rows["file"]]
    return frames, np.column_stack([rows[column] for column in columns])


def fit_calibration(
    stage: Annotated[
        Path, option("A CSV of file, dx, dy (µm); the first is the reference.", "FILE")
    ],
    gradient: Annotated[
        Path, option("A CSV of file, gu, gv (rad per SLM pixel); likewise.", "FILE")
    ],
    zoom: Annotated[float, option("The zoom of those frames.")],
    wavelength: Annotated[float, option("The laser's wavelength for them, µm.")],
    center: Annotated[
        tuple[float, float] | None, option("The beam's centre on the SLM.", "COLUMN ROW")
    ] = None,
    beam: Annotated[Path | None, option("Or: a camera picture of the flat SLM...", "FILE")] = None,
    markers: Annotated[Path | None, option("...and a CSV of file, column, row.", "FILE")] = None,
    slm_size: Annotated[tuple[int, int], option("The SLM's size.", "COLUMNS ROWS")] = (1920, 1152),
    channel: Channel = 0,
    out: Annotated[Path, option("A new file for the result.", "FILE")] = Path("calibration.toml"),
) -> None:
    """Fit a calibration to bead frames that you recorded."""
    if out.exists():
        raise InputError(f"{out} exists. Give another name with --out.")
    from .. import analysis, files

    if center is None:
        if beam is None or markers is None:
            raise InputError("Give the beam's centre with --center, or with --beam and --markers.")
        plain = files.read_frames(beam).mean(axis=0)
        center = analysis.find_beam_center(plain, *_series(markers, ["column", "row"], 0))
    result = analysis.fit_calibration(
        *_series(stage, ["dx", "dy"], channel),
        *_series(gradient, ["gu", "gv"], channel),
        zoom=zoom,
        wavelength=wavelength,
        center=center,
        slm_shape=slm_size[::-1],
    )
    files.write_calibration(out, result)
    print(f"Wrote {out}. Residuals: {result.residuals_text()}.")
