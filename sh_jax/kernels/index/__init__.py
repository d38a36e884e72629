"""The steps of an index, from NumPy arrays to NumPy arrays.

On a CPU each calls a native kernel directly, so nothing is compiled for a new size and a forked
worker can run it. Elsewhere the heavy steps run under XLA, padded to a few sizes, and the light
ones in NumPy.
"""
