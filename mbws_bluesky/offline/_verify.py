"""Recomputing a run's results from its stored inputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..callbacks import InterfaceReconstructor
from ..optics import (
    Calibration,
    IndexVolume,
    Interface,
    Model,
    Optics,
    as_point,
    slm_pattern,
    solve,
)
from ..runs import calibration_of, check_format, find_run, fingerprint, pupil_phase, read_interface
from ..store import read_stream

if TYPE_CHECKING:
    from databroker.v1 import Header

# Room for another processor's rounding, and far too little for another input: µm and rad rms.
HEIGHT_TOLERANCE, PHASE_TOLERANCE = 0.005, 0.02


@dataclass(frozen=True)
class Check:
    """One thing that was recomputed, whether it matches what was stored, and by how much."""

    what: str
    matches: bool
    detail: str


def _refit(survey: "Header") -> tuple[Interface, Check]:
    stored, reconstructor = read_interface(survey), InterfaceReconstructor()
    for name, doc in survey.documents():
        reconstructor(name, doc)
    again, what = reconstructor.future.result(), f"interface of run {survey.start['uid'][:8]}"
    if again.z.shape != stored.z.shape:
        return again, Check(what, False, f"shape {again.z.shape}, not {stored.z.shape}")
    difference = float(np.sqrt(np.mean((again.z - stored.z)[stored.valid] ** 2)))
    return again, Check(what, difference <= HEIGHT_TOLERANCE, f"{difference:.4f} µm rms")


def _volume(run: "Header", indices: NDArray | None) -> IndexVolume:
    if indices is None:
        raise ValueError(
            "This run used an index volume, which runs do not hold. Give it as `volume`."
        )
    geometry = dict(run.start["volume"])
    expected, volume = geometry.pop("sha256"), IndexVolume(indices, **geometry)
    if fingerprint(volume) != expected:
        raise ValueError("That is not the volume that this run used: its checksum differs.")
    return volume


def _wavefronts(run: "Header", model: Model) -> Iterator[Check]:
    start, optics = run.start, Optics(**run.start["optics"])
    corrections = read_stream(run, "wavefront", ["correction"])["correction"]
    for row in np.flatnonzero(np.isin(corrections, ["model", "refined"])).tolist():
        stored = {k: v[0] for k, v in read_stream(run, "wavefront", rows=[row]).items()}
        target = as_point(start["targets"][stored["target"]])
        wavefront = solve(model, target, optics, start["method"])
        if "slm_pattern" in stored:
            refined = stored["correction"] == "refined"
            calibration = calibration_of(run) if refined else Calibration(**start["calibration"])
            pattern, kind = slm_pattern(wavefront, calibration), "SLM pattern"
            lit = (pattern != 0) | (stored["slm_pattern"] != 0)
            error = (pattern - stored["slm_pattern"]).view(np.int8)[lit] * (np.pi / 128)
        else:
            turned = np.exp(1j * (pupil_phase(optics, wavefront.phase_at) - stored["phase"]))
            error, kind = np.angle(turned[~np.isnan(stored["phase"])]), "wavefront"
        rms = float(np.sqrt(np.sum(error**2) / max(error.size, 1)))
        shift = abs(wavefront.nominal_z - float(stored["nominal_z"]))
        yield Check(
            "{} for ({:.1f}, {:.1f}, {:.1f})".format(kind, *target),
            rms <= PHASE_TOLERANCE and shift <= HEIGHT_TOLERANCE,
            f"{rms:.4f} rad rms, focus {shift:.4f} µm",
        )


def verify(run: "Header", *, volume: NDArray | None = None) -> list[Check]:
    """Recompute a run's interface and wavefronts, and compare them with what it stored and showed.

    Parameters
    ----------
    run
        A survey, or a run with computed wavefronts. Its survey must be in the same store.
    volume
        The indices, ``[z, y, x]``, if the run's model was an `IndexVolume`.
    """
    check_format(run)
    start = run.start
    if start.get("provides") == "interface":
        return [_refit(run)[1]]
    if not start.get("model") or "wavefront" not in run.stream_names:
        raise ValueError(
            f"Run {start['uid'][:8]} ({start.get('plan_name')}) holds no interface and no computed "
            "wavefront, so there is nothing to verify."
        )
    if start["model"] == "survey":
        interface, check = _refit(find_run(run.db, start["survey_uid"]))
        return [check, *_wavefronts(run, interface)]
    model = read_interface(run) if start["model"] == "interface" else _volume(run, volume)
    return list(_wavefronts(run, model))
