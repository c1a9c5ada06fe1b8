"""The folder that ``mbws correct`` writes."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import savemat

from ..analysis import Preparation, Stack, SurveyFit, frame_indices
from ..errors import InputError
from ..files import read_flatness, read_lut, write_csv, write_slm_image
from ..optics import Calibration, Optics, Pupil, SlmCorrector, Wavefront, panel_levels, slm_pattern
from ..report import write_report
from ..runs import model_event
from ..store import StoreWriter
from ._compose import piezo_for, record_stack, record_wavefronts

PHASE_SAMPLES = 512


class PatternWriter:
    """An SLM that another program drives. Making one checks that its images can be written."""

    def __init__(
        self,
        calibration: Calibration,
        optics: Optics,
        lut: Path | None,
        flatness: Path | None,
        suffix: str,
    ) -> None:
        SlmCorrector(calibration, optics).check()
        self.calibration, self._suffix = calibration, suffix
        self._lut = read_lut(lut) if lut else None
        self._flatness = read_flatness(flatness) if flatness else None
        blank = panel_levels(np.zeros(calibration.slm_shape, np.uint8), self._lut, self._flatness)
        if suffix == "bmp" and blank.dtype != np.uint8:
            raise InputError(f"{lut} gives 16-bit levels, which BMP cannot hold. Use PNG.")
        if self._lut is not None and self._lut.max() > 255:
            warnings.warn(
                f"{lut} goes up to {self._lut.max()}, so the images have 16 bits, but an 8-bit "
                "panel takes 0 to 255. A table of drive voltages for a Meadowlark controller "
                "belongs in the controller (controller_lut in a rig file): load it there, and "
                "leave --lut out.",
                UserWarning,
                stacklevel=2,
            )
        span = np.ptp(calibration.response) / np.pi if calibration.response else 2
        if flatness and abs(span - 2) > 0.1:
            warnings.warn(
                f"{flatness} is added modulo 256 levels, but the calibration says that those span "
                f"{span:.2f}π and not 2π, so the images have a phase error wherever the sum wraps. "
                "Calibrate with a table that spans 2π, and give it as --lut.",
                UserWarning,
                stacklevel=2,
            )

    def write(self, stem: Path, wavefront: Wavefront) -> None:
        levels = panel_levels(slm_pattern(wavefront, self.calibration), self._lut, self._flatness)
        for suffix in (self._suffix, "mat", "npy"):
            write_slm_image(stem.with_suffix(f".{suffix}"), levels)


def _write_arrays(stem: Path, **arrays: ArrayLike) -> None:
    """The first array as .npy, and all of them as .mat."""
    np.save(stem.with_suffix(".npy"), next(iter(arrays.values())))
    savemat(stem.with_suffix(".mat"), arrays, do_compression=True)


def aim_at(
    stack: Stack, wavefront: Wavefront, calibration: Calibration | None
) -> tuple[float, float, float]:
    """The survey's column and row to centre the scan on, and the objective's z."""
    place = np.array(wavefront.target[:2])
    row, column = frame_indices(
        stack, *calibration.linear_position(place) if calibration else place
    )
    return float(column), float(row), piezo_for(wavefront, calibration)


def write_correction(
    folder: Path,
    stack: Stack,
    prepared: Preparation,
    fit: SurveyFit,
    wavefronts: Sequence[Wavefront],
    panel: PatternWriter | None,
    md: dict[str, str],
) -> None:
    calibration = panel.calibration if panel else None
    column, row, piezo = np.array([aim_at(stack, w, calibration) for w in wavefronts]).T
    folder.mkdir(parents=True, exist_ok=True)
    seen, model, optics = fit.faces[0], fit.model, wavefronts[0].optics
    _write_arrays(
        folder / "interface", z=seen.z, valid=seen.valid, pitch=seen.pitch, origin=seen.origin
    )
    if model is not seen:
        savemat(folder / "model.mat", model_event(model), do_compression=True)
    pupil = Pupil(optics, PHASE_SAMPLES)
    for number, wavefront in enumerate(wavefronts, start=1):
        phase = np.where(pupil.inside, wavefront.phase_at(pupil.kx, pupil.ky), np.nan)
        place: dict[str, ArrayLike] = {"target": wavefront.target, "nominal_z": piezo[number - 1]}
        _write_arrays(
            folder / f"wavefront_{number:03}", phase=phase.astype(np.float32), k=pupil.k, **place
        )
        if panel:
            panel.write(folder / f"slm_{number:03}", wavefront)

    x, y, z = np.array([wavefront.target for wavefront in wavefronts]).T
    table: dict[str, Sequence[float]] = {
        "number": range(1, len(x) + 1),
        "x_um": x.tolist(),
        "y_um": y.tolist(),
        "z_um": z.tolist(),
        "depth_um": (z - model.surface_z).tolist(),
        "objective_um": piezo.tolist(),
        "survey_column": column.tolist(),
        "survey_row": row.tolist(),
    }
    write_csv(folder / "targets.csv", table)

    with StoreWriter(folder / "store") as writer:
        survey = record_stack(
            stack, writer, {"source": md["source"]}, (prepared, optics, fit), calibration
        )
        uid = record_wavefronts(wavefronts, writer, model, calibration, md | {"survey_uid": survey})
        write_report(writer.runs[uid], folder / "report.html")
