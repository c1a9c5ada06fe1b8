"""Each fault that `troubleshoot` should name, planted alone after a healthy calibration."""

from mbws_bluesky import plans
from mbws_bluesky.optics import Calibration
from mbws_bluesky.simulation import Simulation
from tests.bench import Bench

#: What goes wrong: the check that should name it, the simulator's keys, and the plan's arguments.
PLANTED = {
    "healthy": (None, {}, {}),
    "read noise": ("dark noise", {"read_noise": 120}, {}),
    "stray light": ("dark noise", {"stray_light": 2.0}, {}),
    "saturation": ("saturation", {}, {"gain": 8}),
    "laser noise": ("stability", {"laser_noise": 0.1}, {}),
    "bleaching": ("bleaching", {"bleaching": 25}, {}),
    "slow SLM": ("SLM settling", {"slm_settling": 0.08}, {}),
    "unmodulated light": ("unmodulated light", {"slm_unmodulated": 0.2}, {}),
    "sign": ("calibration", {"slm_sign": -1}, {}),
    "response": ("calibration", {"slm_span": 2.6}, {}),
    "centre": ("calibration", {"pupil_offset": (25, 0)}, {}),
    "scale": ("calibration", {"slm_scale": (580, -600)}, {}),
    "aberration": ("calibration", {"aberration": (0, 0, 0, 0, 0.4, 0, 0.3, 0, 0, 0, 0.3)}, {}),
    "drift": ("survey", {"drift": (0.1, -0.06, 0.02)}, {}),
    "index": ("index", {"index_error": 0.025}, {}),
}


def diagnose(store, fault, seed, depth=200):
    """The diagnosis, with the calibration of the healthy rig."""
    _, keys, arguments = PLANTED[fault]
    bench = Bench(store, seed=seed, **keys)
    with bench:
        healthy = Simulation()
        bench.microscope.calibration = Calibration(
            healthy.M, healthy.M @ healthy.C.T, healthy.beam_center
        )
        # Averaging keeps the survey good, whatever the noise.
        average = 4 if "noise" in fault or "stray" in fault else 1
        bench.run(plans.survey, width=320, pixels=160, thickness=30, frames=30, average=average)
        bench.world.clock += 6000
        before = bench.state()
        diagnosis = bench.run(plans.troubleshoot, depth, **arguments)
        assert bench.state() == before
        return diagnosis, bench.db[-1]
