"""What a field is: the protocol that all follow, the layer IR of a piecewise-linear one, and its solid side.

Guarantees: a rewrite keeps the solid exactly, in real arithmetic; the one rounded number is the
level behind a head. Evaluating a `LayerIR` is plain float64 with no error bound, so it measures and
estimates, and never decides a sign for the mesh.
"""
