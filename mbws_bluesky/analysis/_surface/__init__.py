"""From a stack to a model of the sample."""
