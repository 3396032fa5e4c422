"""The one place that knows what shapes exist. Everything else asks for a distance, a support point, a ray or a mesh.

`solids` describes obstacles, and `scene` places them and answers questions from Python. Kernels ask `queries` and
`rays`. `shapes` has the mathematics of one convex piece, and `hierarchy` the tree over the pieces of a mesh.
`roadmap` finds shortest ways, and `nearby` and `known` say what drones are told.

Internal: shared by flockopt's packages.
"""
