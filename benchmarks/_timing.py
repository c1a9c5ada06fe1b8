import statistics
import time


def median_seconds(work, budget=2.0):
    """After one call to warm up: the median of at least three calls, and of ``budget`` seconds."""
    work()
    times = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
