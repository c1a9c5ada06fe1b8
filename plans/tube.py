"""A specimen in a glass capillary, found from dye in the bath. See docs/how-to/tube.md.

python plans/tube.py [RIG_FILE]
"""

import sys

from mbws_bluesky.drivers import read_rig
from mbws_bluesky.plans import before_and_after, calibrate, survey
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.startup import Session

DEPTHS = [266, 306]  # µm from the top of the glass

rig = read_rig(sys.argv[1]) if sys.argv[1:] else read_rig(sample="tube", specimen="cells")
with Session("mbws-store", rig) as session:
    RE, microscope = session.RE, session.microscope
    if microscope.calibration is None:
        RE(calibrate(microscope))
    RE(
        survey(
            microscope, dye="above", shape="tube", wall=215.5, n_wall=1.5106, width=320, pixels=320
        )
    )
    (uid,) = RE(before_and_after(microscope, DEPTHS, frames=9, z_step=1, width=46))
    print(depth_profile(session.db[uid], gains=True).round(1))
    write_report(session.db[uid], "tube.html")
