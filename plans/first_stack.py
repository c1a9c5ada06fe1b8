"""A first experiment: one sub-stack 250 µm deep, without and with the model's wavefront.

python plans/first_stack.py [RIG_FILE]
"""

import sys

from mbws_bluesky.plans import before_and_after, calibrate, survey
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.startup import Session

with Session("mbws-store", rig=sys.argv[1] if sys.argv[1:] else None) as session:
    RE, microscope = session.RE, session.microscope
    RE(calibrate(microscope))
    RE(survey(microscope))
    (uid,) = RE(before_and_after(microscope, [250], frames=21, md={"sample": "first try"}))

    # "none" is a flat SLM. If the microscope has faults of its own, "system" mends those alone,
    # and the model's gain is what it adds to that.
    for correction, signal in depth_profile(session.db[uid]).loc[250].items():
        print(f"Signal with the correction {correction!r}: {signal:.0f} counts")
    write_report(session.db[uid], "first_stack.html")
