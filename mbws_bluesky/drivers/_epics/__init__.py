"""Channel Access. Only ``pvs`` and ``network`` load with the package, as caproto is slow to."""
