"""Sets of points, the matrices that kernels make of them, and landmarks among their columns."""
