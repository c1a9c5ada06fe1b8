"""Our own format: a folder, with a file for each run."""
