"""The kernels of an index, from NumPy arrays to NumPy arrays.

They call the C++ directly, so nothing is compiled for a new size, JAX is not imported, and a forked
worker can run them. Without the C++ they run in NumPy.
"""
