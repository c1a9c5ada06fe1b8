"""Start-up for IPython and for the queue server; `mbws shell` gives the same names.

    ipython -i profiles/startup.py
    start-re-manager --startup-script profiles/startup.py ...   (see docs/how-to/your-microscope.md)

MBWS_RIG and MBWS_STORE choose the rig file and the store. Add your own plans at the end.
"""

from mbws_bluesky.startup import start

try:
    from bluesky_queueserver import is_re_worker_active
except ImportError:
    _in_queue_server = False
else:
    _in_queue_server = is_re_worker_active()

# In a queue server nobody can answer a prompt, so plans pause when they need a hand.
globals().update(start(operator=not _in_queue_server))
del start

if "get_ipython" in globals():  # a mistake needs no tour of the RunEngine; %xmode brings it back
    globals()["get_ipython"]().InteractiveTB.set_mode("Minimal")
