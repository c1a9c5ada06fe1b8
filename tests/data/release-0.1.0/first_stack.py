"""A first experiment: one sub-stack 250 µm deep, without and with the model's wavefront.

python plans/first_stack.py [RIG_FILE]
"""

import sys

from mbws_bluesky.analysis import frame_signal
from mbws_bluesky.plans import calibrate, model_stack, survey, z_stack
from mbws_bluesky.report import write_report
from mbws_bluesky.startup import Session
from mbws_bluesky.store import read_stream

with Session("mbws-store", rig=sys.argv[1] if sys.argv[1:] else None) as session:
    RE, microscope = session.RE, session.microscope
    RE(calibrate(microscope))
    RE(survey(microscope))
    (corrected,) = RE(model_stack(microscope, [250], frames=21, md={"sample": "first try"}))

    piezo = read_stream(session.db[corrected], "primary", ["piezo"])["piezo"]
    (plain,) = RE(z_stack(microscope, piezo[0], piezo[-1], len(piezo)))

    for label, uid in (("without", plain), ("with", corrected)):
        frames = read_stream(session.db[uid], "primary", ["image"])["image"]
        print(f"Signal {label} correction: {max(map(frame_signal, frames)):.0f} counts")
    write_report(session.db[corrected], "first_stack.html")
