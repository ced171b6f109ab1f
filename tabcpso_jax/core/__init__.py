"""One run, as pure functions of arrays. Nothing here imports another part of the package.

A set of points has one column a point, so that the long axis is the last and every kernel vectorises along it.
"""
