"""The plans that take the images."""
