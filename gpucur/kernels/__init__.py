"""Kernel functions, and the matrices that they make of points."""
