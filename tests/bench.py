"""A session for tests, with the simulator's truth within reach."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from event_model import unpack_event_page

from mbws_bluesky.analysis import frame_signal
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.optics import Calibration, compute_wavefront
from mbws_bluesky.optics._pupil import Pupil
from mbws_bluesky.startup import Session

ROOT = Path(__file__).parents[1]
#: A rig in which a transposed or mirrored matrix cannot hide.
TWISTED = {
    "scanner_rotation": 30.0,
    "scanner_shear": 0.12,
    "scanner_pitch": (1.529, -1.499),
    "slm_rotation": -22.0,
    "slm_shear": 0.05,
    "slm_scale": (500.0, 520.0),
    "beam_center": (931.7, 588.2),
}
SMALL = {"frames": 3, "pixels": 32, "width": 8.0}


def mbws(*arguments, cwd=None, check=True, **options):
    command = [sys.executable, "-m", "mbws_bluesky", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == 0 or not check, done.stderr
    return done


class Bench(Session):
    def __init__(self, store, rig=None, *, calibrated=True, **simulation):
        rig = read_rig(rig, **simulation)
        super().__init__(store, rig, progress=False)
        self.truth, self.world = rig._simulation, rig._world
        self.documents = []
        self.RE.subscribe(lambda name, doc: self.documents.append((name, doc)))
        if calibrated:
            M, C = self.truth.M, self.truth.C
            self.microscope.calibration = Calibration(M, M @ C.T, self.truth.beam_center)

    def run(self, plan, *args, **kwargs):
        """Run one of our plans on the microscope, and return what the plan returns."""
        results = []

        def keeping():
            results.append((yield from plan(self.microscope, *args, **kwargs)))

        self.documents.clear()
        self.RE(keeping())
        return results[0]

    def events(self, stream="primary"):
        """The events emitted since the last `run` began."""
        uids = {d["uid"] for n, d in self.documents if n == "descriptor" and d["name"] == stream}
        docs = [(n, d) for n, d in self.documents if d.get("descriptor") in uids]
        return [e for n, d in docs for e in ([d] if n == "event" else unpack_event_page(d))]

    def column(self, key, stream="primary"):
        return np.array([event["data"][key] for event in self.events(stream)])

    def signals(self):
        """Each sub-stack's signal."""
        signals = np.array([frame_signal(f) for f in self.column("image")]) / self.column("gain")
        substack = self.column("substack")
        return np.array([signals[substack == index].max() for index in np.unique(substack)])

    def share(self, pattern, target, piezo):
        """The signal share of an SLM pattern: through the true C, with wpm on the true surface."""
        pupil = Pupil(self.microscope.optics, 300)
        k = np.array([pupil.kx[pupil.inside], pupil.ky[pupil.inside]])
        column, row = np.rint(self.truth.C @ k + np.array([self.truth.beam_center]).T).astype(int)
        truth = compute_wavefront(self.world.true_surface, target, method="wpm")
        t = truth.transmission_at(*k, piezo)
        return (
            abs(np.sum(t * np.exp(2j * np.pi / 256 * pattern[row, column]))) / abs(t).sum()
        ) ** 4

    def state(self):
        """Everything that a plan must put back."""
        world, scanner = self.world, self.microscope.scanner
        scan = {key: value["value"] for key, value in scanner.read_configuration().items()}
        light = world.power, world.gain, world.exposure
        return scan, light, dict(world.positions), dict(world.selected), world.levels.tobytes()

    def is_safe(self):
        return not self.microscope.laser.shutter.get() and self.microscope.scanner.parked.get()
