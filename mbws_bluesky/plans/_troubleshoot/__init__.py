"""``troubleshoot`` and its checks."""
