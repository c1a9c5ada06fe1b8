import statistics
import sys
import time

import psutil


def median_seconds(work, budget=2.0):
    """After one call to warm up: the median of at least three calls, and of ``budget`` seconds."""
    work()
    times = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def peak_megabytes(*command, **options):
    with psutil.Popen([str(word) for word in command], **options) as process:
        peak = 0
        while process.poll() is None:
            try:
                peak = max(peak, process.memory_info().rss)
            except psutil.NoSuchProcess:
                break
            time.sleep(0.01)
    if process.returncode:
        sys.exit(f"{command} failed.")
    return peak / 1e6
