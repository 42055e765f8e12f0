"""The sweep: a blocked, rank-revealing QR factorisation that reads A once in each round.

It follows robust blockwise random pivoting (Dong, Chen, Martinsson and Pearce, 2023). A round
draws a pool of columns by their residual norms, pivots among them, makes the pivots orthonormal to
all earlier ones, and multiplies them with A. Then `A ~ Q.T @ R`, and R is triangular on the pivots.
"""
