"""One module for each meshing method, and the pipeline that picks one.

Guarantees: a mesh is returned only if it is manifold, and closed except on the box's walls; its report
says whether it is exact and whether it is proven complete. No method imports another.
"""
