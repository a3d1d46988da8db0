"""One rule for each ONNX operator that can act on a value that depends on the point.

Guarantees: a rule gives the operator's result in real arithmetic, or raises `Unsupported` with the
reason. It never approximates. Rules do not check that the graph is valid; the walker reports what
they raise.
"""
