"""Data sets and files of vectors. Not public: the command line and the sweep read through it."""
