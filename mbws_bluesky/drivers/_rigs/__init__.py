"""From a rig file to its drivers."""
