"""From a target inside a sample to its wave in the pupil."""
