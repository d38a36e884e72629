"""The hot operations: C++ for the CPU, with XLA and NumPy versions for everywhere else.

Not public: the rest of the package checks the arguments before they get here. setup.py imports this
package before any dependency is installed, so this file imports nothing.
"""
