"""The hot operations. Each has an XLA body and a native one behind a single function.

Not public: the rest of the package checks the arguments before they get here.
"""
