"""An SLM's files: its phase-response table, its flatness map and the patterns it shows."""

import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ._axes import NoSuchPart
from ._formats.variables import describe_variables, is_mat, read_small_arrays
from ._stack import read_frames
from ._text import PathLike, read_text, replacing

LEVELS = 256
_ROW_COUNTS = [LEVELS << bits for bits in range(9)]
# A "#" starts a comment, unless it is a spreadsheet's cell that failed.
_COMMENT = re.compile(r"#(?!N/A|(?:VALUE|REF|NUM|DIV/0|NULL)!|NAME\?)")


def _lut_rows(path: PathLike) -> list[list[int]]:
    rows: list[list[int]] = []
    previous, first, header = "", "", ""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        place = f"line {number}: `{line.strip()[:60]}`"
        cells = re.findall(r"[^\s,;|\"']+", _COMMENT.split(line)[0])
        numeric = cells[:1] == ["0"] or all(re.fullmatch(r"[-+.\deE]+", c) for c in cells)
        if not cells or not (rows or numeric):
            header = place if cells else header
            continue  # an empty row, a title or a header
        if len(cells) > 2 and cells[2][0].isalpha():
            cells = cells[:2]  # a column of notes
        try:
            values = [float(cell) for cell in cells]
        except ValueError:
            values = [-1.0]
        if len(values) > 2 or not all(0 <= v <= 65535 and v.is_integer() for v in values):
            raise InputError(
                f"{path}, line {number}: expected a level and its output value, whole numbers "
                f"from 0 to 65535, not `{line.strip()[:60]}`."
            )
        first = first or place
        if len(rows) == 1 and len(values) != len(rows[0]):  # either may be the wrong one
            raise InputError(
                f"{path}, {first} has {len(rows[0])} number(s), and {place} has {len(values)}. "
                "Every row needs as many."
            )
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: expected {len(rows[0])} numbers, as in the rows above, "
                f"not `{line.strip()[:60]}`."
            )
        if rows and re.fullmatch(r"[1-9]\d?\.000", cells[-1]) and "." not in previous:
            raise InputError(
                f"{path}, line {number}: the '.' in {cells[-1]} may mark decimals or thousands. "
                "Write whole numbers without either."
            )
        rows.append([int(value) for value in values])
        previous = cells[-1]
    if header and len(rows) + 1 in _ROW_COUNTS:
        raise InputError(
            f"{path}, {header} is not a row of numbers, and only {len(rows)} rows follow it. If it "
            "is the first row, correct it. If it is a header, a row is missing."
        )
    return rows


def _mat_rows(path: Path) -> list[list[int]]:
    arrays = {name: array.squeeze() for name, array in read_small_arrays(path).items()}
    tables = {
        name: array if len(array) == max(array.shape) else array.T
        for name, array in arrays.items()
        if array.ndim in (1, 2)
        and max(array.shape) >= LEVELS
        and array.size <= 2 * max(array.shape)
    }
    named = [table for name, table in tables.items() if name.lower() == "lut"]
    if len(found := named or list(tables.values())) != 1:
        shapes = describe_variables({name: array.shape for name, array in arrays.items()})
        raise InputError(
            f"{path} holds {shapes}. Save the table as LUT: 256 outputs, or levels and outputs."
        )
    table = found[0]
    if not ((table >= 0) & (table <= 65535) & (table == np.rint(table))).all():
        raise InputError(
            f"{path}: a table holds whole numbers from 0 to 65535. Round it to levels."
        )
    return table.astype(int).reshape(len(table), -1).tolist()


def read_lut(path: PathLike) -> NDArray:
    """Read an SLM's phase-response table.

    Parameters
    ----------
    path
        Rows of a level and its output value, as in Meadowlark's ``.lut`` files, or of output
        values alone; as text or in a ``.mat`` file. The rows span 2π evenly; there are 256, or a
        power of two up to 65,536.

    Returns
    -------
    ndarray
        The output for each of 256 linear phase levels: uint8 if the file's values fit, else uint16.
    """
    rows = _mat_rows(Path(path)) if is_mat(path) else _lut_rows(path)
    if len(rows) not in _ROW_COUNTS:
        raise InputError(
            f"{path} has {len(rows)} rows of numbers. A phase table has 256, or a power of two "
            "up to 65,536. Is it complete?"
        )
    table = np.array(rows)
    if table.shape[1] == 2:
        counting = table[0, 1] <= 1 and (np.diff(table[:, 1]) == 1).all()
        if counting and not (np.diff(np.sort(table[:, 0])) == 1).all():
            table = table[:, ::-1]  # only the second column can be the levels
        table = table[np.argsort(table[:, 0])]
        expected = np.arange(len(table)) + (table[0, 0] == 1)  # MATLAB counts from 1
        if (absent := np.setdiff1d(expected, table[:, 0])).size:
            raise InputError(f"{path} has no row for level {absent[0]}: each level needs one.")
    values = table[:, -1]
    if table.shape[1] == 1 and np.array_equal(values, np.arange(len(values))):
        raise InputError(f"{path} lists only the levels. Add each one's output as a second column.")
    if np.ptp(values) == 0:
        raise InputError(f"{path} gives {values[0]} for every level, so it could shape no phase.")
    # Real tables are not monotonic, so pick rows: sorting or smoothing would change the response.
    return values[:: len(values) // LEVELS].astype(np.uint8 if values.max() < 256 else np.uint16)


def read_flatness(path: PathLike) -> NDArray[np.uint8]:
    """Read the map that corrects an SLM's own curvature.

    Parameters
    ----------
    path
        A BMP, PNG, TIFF, ``.npy`` or ``.mat`` image: of 8-bit grey levels, or of radians in
        floating point.

    Returns
    -------
    ndarray
        Grey levels to add to every pattern, uint8 ``[row, column]``; 256 is 2π.
    """
    frames = read_frames(path)
    try:
        grey = all(np.array_equal(frames, read_frames(path, colour)) for colour in (1, 2))
    except NoSuchPart:
        grey = True
    if len(frames) > 1 or not grey:
        raise InputError(f"{path} holds several frames or colours. Save one grey image.")
    image = frames[0]
    if image.dtype.kind == "f":
        if not np.isfinite(image).all():
            raise InputError(f"{path} holds NaN or infinite phases. Set them to 0.")
        # MATLAB keeps grey levels as doubles too, and no phases are all whole radians.
        if np.ptp(image) < 2 * np.pi or (image != np.rint(image)).any():
            turns = image.astype(float) / (2 * np.pi)
            return (np.rint(turns * LEVELS) % LEVELS).astype(np.uint8)
        warnings.warn(
            f"{path} holds only whole numbers, so they were taken as grey levels (256 is 2π), not "
            "as radians. Save it as uint8 to confirm that.",
            UserWarning,
            stacklevel=2,
        )
    if image.min() < 0 or image.max() >= LEVELS:
        raise InputError(
            f"{path} holds levels from {image.min()} to {image.max()}, and does not say which is "
            "2π. Save it in 8 bits (256 is 2π), or as floating-point radians."
        )
    return image.astype(np.uint8)


def write_slm_image(path: PathLike, pattern: ArrayLike) -> None:
    """Write grey levels for an SLM's own software to show.

    Parameters
    ----------
    path
        Ends in ``.bmp``, ``.png``, ``.npy`` or ``.mat`` (as the variable ``pattern``).
    pattern
        Whole numbers, ``[row, column]``. A uint16 pattern, or one with values above 255, is
        written in 16 bits, which BMP cannot hold.
    """
    suffix, levels = Path(path).suffix.lower(), np.asarray(pattern)
    if suffix not in (".bmp", ".png", ".npy", ".mat"):
        raise InputError(f"{path}: an SLM image's name must end in .bmp, .png, .npy or .mat.")
    if levels.ndim != 2 or levels.size == 0 or levels.dtype.kind not in "iu":
        raise InputError(
            f"An SLM pattern is a [row, column] array of whole grey levels, not {levels.dtype} "
            f"{levels.shape}."
        )
    if levels.min() < 0 or levels.max() > 65535:
        raise InputError(f"Grey levels lie in 0 to 65535, not {levels.min()} to {levels.max()}.")
    wide = levels.dtype.type is np.uint16 or levels.max() >= LEVELS
    if wide and suffix == ".bmp":
        raise InputError(f"{path}: BMP cannot hold a 16-bit pattern. Use .png, .npy or .mat.")
    levels = np.ascontiguousarray(levels, np.uint16 if wide else np.uint8)
    with replacing(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, levels)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"pattern": levels})
        else:
            from PIL import Image

            Image.fromarray(levels).save(file, format=suffix[1:])
