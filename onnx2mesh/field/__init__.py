"""The layer IR, a continuous piecewise-linear function of a point, the rewrites of it, and its solid side.

Guarantees: a rewrite keeps the solid exactly, in real arithmetic; the one rounded number is the
level behind a head. Evaluating a `Field` is plain float64 with no error bound, so it measures and
estimates, and never decides a sign for the mesh.
"""
