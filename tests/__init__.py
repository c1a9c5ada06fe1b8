import os

os.environ["MPLBACKEND"] = "Agg"
# Tests run side by side, where spinning BLAS threads only get in each other's way.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
for _name in ("MBWS_RIG", "MBWS_STORE", "MBWS_DEBUG"):
    os.environ.pop(_name, None)
