"""Tables of numbers with named columns, as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._formats.variables import describe_variables, is_mat, read_small_arrays
from ._text import PathLike, read_text, replacing
from ._units import microns_per

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 50  # lines
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?])")  # not a spreadsheet's #N/A or #DIV/0!
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)

Row = tuple[int, list[str]]  # line number and cells


def _rows(content: str, delimiter: str) -> list[Row]:
    """The rows that hold something and are no comments."""
    if delimiter == " ":
        content = re.sub(r"(?<=\w)[ \t]+(?=[(\[])", "", content).replace("\t", " ")
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((reader.line_num, cells))
    return rows


def _heading(cell: str, names: Sequence[str]) -> tuple[str, str] | None:
    """The column and the unit that ``x``, ``X (µm)``, ``x [nm]`` or ``x_um`` names."""
    cell = unicodedata.normalize("NFKC", cell).lstrip("#% ").strip("'")
    for name in names:
        found = re.fullmatch(
            rf"{re.escape(name)}(?:\s*[(\[](.*)[)\]]|(?:\s+in\s+|[\s_/]+)(\S+))?",
            cell,
            re.IGNORECASE,
        )
        # x_error is another column, but x_px is x in a unit that has to be refused.
        if found and (
            not found[2] or microns_per(found[2]) or re.match("(?i)px|pix|rad", found[2])
        ):
            return name, (found[1] or found[2] or "").strip()
    return None


def _locate(
    path: PathLike, content: str, required: Sequence[str], bare: bool
) -> tuple[str, list[tuple[str, str] | None], list[Row]]:
    """Find the delimiter, the headings and the rows below them."""
    head = "\n".join(content.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    best: set[str] = set()
    for delimiter in _DELIMITERS:
        # A comment that lists the columns is the header only if there is no other.
        for line, cells in sorted(_rows(head, delimiter), key=lambda row: row[1][0][:1] == "#"):
            if delimiter == " " and cells[0] == "#":  # as numpy.savetxt writes a header
                cells = cells[1:]
            headings = [_heading(cell, required) for cell in cells]
            found = {heading[0] for heading in headings if heading}
            if found >= set(required):
                return delimiter, headings, [r for r in _rows(content, delimiter) if r[0] > line]
            best = max(best, found, key=len)
    for delimiter in _DELIMITERS if bare and not best else ():
        rows = [row for row in _rows(content, delimiter) if not _COMMENT.match(row[1][0])]
        if rows and len(rows[0][1]) == len(required) and all(map(_NUMBER.fullmatch, rows[0][1])):
            return delimiter, [(name, "") for name in required], rows
    raise InputError(
        f"{path} has no column named {' or '.join(n for n in required if n not in best)}. "
        f"Start it with the line `{','.join(required)}`."
    )


def _scale(path: PathLike, name: str, unit: str) -> float:
    scale = microns_per(unit) if unit and not unit.lower().startswith("rad") else 1.0
    if scale is None:
        raise InputError(f"{path}: column {name} is in {unit!r}. Convert it to µm (or radians).")
    return scale


def _plain(cell: str) -> str:
    """A number without the dress that word processors and spreadsheets give it."""
    cell = re.sub("[−–]", "-", re.split(r"\s#", cell)[0]).strip(" '")
    if grouped := re.fullmatch(r"[-+]?\d{1,3}(?:([.,])\d{3})+(?!\1)[.,]\d+", cell):
        return cell.replace(grouped[1], "")
    return re.sub(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}\b)", "", cell)


def _check_decimal_marks(path: PathLike, cells: list[tuple[int, str]], delimiter: str) -> None:
    """Refuse 1,234 or 1.234 where the rest of the file leaves open which number it is."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    sure = {m for m in marked if any(not _MAYBE_THOUSANDS.fullmatch(c) for _, c in marked[m])}
    # Spreadsheets that group thousands with a point save with semicolons, or else with tabs.
    whole = any(cell.lstrip("+-").isdigit() for _, cell in cells)
    if not sure and delimiter == ";":
        sure = {","}
    elif not sure and not (delimiter in "\t|" and whole):
        sure = {"."}
    for mark in ".,":
        for line, cell in marked[mark]:
            if sure != {mark} and _MAYBE_THOUSANDS.fullmatch(cell):
                raise InputError(
                    f"{path}, line {line}: the {mark!r} in {cell} may mark decimals or thousands. "
                    f"Write {cell.replace(mark, '')} or {cell.replace(',', '.')}0, and no "
                    "thousands separators."
                )


def _mat_table(path: Path, required: Sequence[str]) -> dict[str, NDArray]:
    """Columns that are variables or a struct's fields; or one matrix of the required ones."""
    arrays = read_small_arrays(path)
    table: dict[str, NDArray] = {}
    for variable, array in arrays.items():
        heading = _heading(variable.rpartition(".")[2], required)
        if heading and array.size == max(array.shape):
            if heading[0] in table:
                raise InputError(f"{path} has two variables named {heading[0]}. Remove one.")
            table[heading[0]] = array.ravel() * _scale(path, *heading)
    matrices = [(n, a) for n, a in arrays.items() if a.ndim == 2 and len(required) in a.shape]
    if not table and len(matrices) == 1:
        variable, matrix = matrices[0]
        columns = matrix.T if matrix.shape[1] == len(required) else matrix
        scale = microns_per(variable.rpartition("_")[2]) if "_" in variable else None
        table = dict(zip(required, columns * (scale or 1.0), strict=True))
    if not set(required) <= set(table) or len({len(column) for column in table.values()}) > 1:
        shapes = describe_variables({name: array.shape for name, array in arrays.items()})
        raise InputError(
            f"{path} holds {shapes}. Save {', '.join(required)} as vectors of one length, or as "
            "the columns of one matrix (table2array makes one of a table)."
        )
    for name, column in table.items():
        for row in np.flatnonzero(~np.isfinite(column)):
            raise InputError(f"{path}, row {row + 1}: {name} must be a number, not {column[row]}.")
    return table


def read_table(
    path: PathLike, required: Sequence[str], text: Sequence[str] = ()
) -> dict[str, NDArray]:
    """Read named columns from a CSV file, whatever its delimiter, encoding and decimal mark.

    Parameters
    ----------
    path
        The file; numbers may also come as ``.mat``. Without names it must hold just the required
        columns, all numbers, in order.
    required
        Column names, in any case. A unit of length beside a name is converted to µm.
    text
        Those of them that hold text.

    Returns
    -------
    dict
        For each column, an array of floats or of strings.
    """
    if is_mat(path):
        if text:
            raise InputError(f"{path}: a table with text ({', '.join(text)}) must be saved as CSV.")
        return _mat_table(Path(path), required)
    try:
        delimiter, headings, rows = _locate(path, read_text(path), required, bare=not text)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table ({error}). Check its quotes.") from None
    columns: dict[str, tuple[int, str]] = {}
    for index, heading in enumerate(headings):
        if heading and columns.setdefault(heading[0], (index, heading[1]))[0] != index:
            raise InputError(f"{path} has two columns named {heading[0]}. Remove or rename one.")

    units = {
        name: rows[0][1][index].strip("()[]")
        for name, (index, _) in columns.items()
        if rows and name not in text and index < len(rows[0][1])
    }
    if units and all(microns_per(unit) or unit.startswith("rad") for unit in units.values()):
        columns |= {name: (columns[name][0], unit) for name, unit in units.items()}
        rows = rows[1:]

    table: dict[str, list[str]] = {name: [] for name in columns}
    numbers = []
    for line, cells in rows:
        own = [cells[index] if index < len(cells) else "" for index, _ in columns.values()]
        # "#1" in a column of labels starts no comment.
        if _COMMENT.match(cells[0]) and (headings[0] or not any(map(_NUMBER.fullmatch, own))):
            continue
        if any(_SUMMARY.fullmatch(cell) for cell in cells[:2]):
            raise InputError(f"{path}, line {line}, sums up the rows above it. Remove it.")
        if len(cells) > len(headings) and not cells[len(headings)].startswith("#"):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values for {len(headings)} columns. "
                "Write decimals with a point, and give every column a name."
            )
        for name, cell in zip(columns, own, strict=True):
            if name not in text:
                cell = _plain(cell)
                if not (_NUMBER.fullmatch(cell) and math.isfinite(float(cell.replace(",", ".")))):
                    raise InputError(
                        f"{path}, line {line}: {name} must be a plain number such as -1234.5, "
                        f"not {cell[:40]!r}."
                    )
                numbers.append((line, cell))
            elif not cell:
                raise InputError(f"{path}, line {line}: {name} is empty. Fill it in.")
            table[name].append(cell)
    if not table[required[0]]:
        raise InputError(f"{path} has no rows below its header.")
    _check_decimal_marks(path, numbers, delimiter)
    return {
        name: np.array(cells, object)
        if name in text
        else np.array([float(c.replace(",", ".")) for c in cells])
        * _scale(path, name, columns[name][1])
        for name, cells in table.items()
    }


def read_targets(path: PathLike) -> list[tuple[float, float, float]]:
    """Read target points from a CSV file.

    Parameters
    ----------
    path
        A table with columns x, y and z, in µm unless a heading says otherwise, as in ``z (mm)``.
        Other columns are ignored. A file of just three columns needs no header.

    Returns
    -------
    list of tuple
        ``(x, y, z)`` in µm, in the file's order.
    """
    table = read_table(path, required=["x", "y", "z"])
    return list(zip(table["x"].tolist(), table["y"].tolist(), table["z"].tolist(), strict=True))


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    if isinstance(value, int | float | np.integer | np.floating):
        return str(value).replace("-inf", "'-inf")
    content = str(value)
    # A spreadsheet would run these as formulas; the apostrophe keeps them text.
    return "'" + content if re.match(r"\s*[-=+@＝＋－＠]|[\t\r\n]", content) else content


def write_csv(path: PathLike, columns: Mapping[str, Collection[object]]) -> None:
    """Write columns of equal length as CSV. None and NaN become empty cells."""
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"A table needs columns of one length, not {lengths}.")
    # Without the byte-order mark Excel garbles µ.
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        for row in [tuple(columns), *zip(*columns.values(), strict=True)]:
            cells = [_cell(value) for value in row]
            # Where Excel splits at semicolons or tabs, what follows one starts a cell too.
            cells = [re.sub(r"([;\t]\s*)(?=[=+@]|-\D)", r"\1'", cell) for cell in cells]
            csv.writer(file).writerow(cells)
