"""The decompositions: each checks its input, selects, and builds its result."""
