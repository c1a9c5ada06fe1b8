"""Finding a bright spot, and searching for the pattern that makes it brighter."""
