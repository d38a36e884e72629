"""Compiles sh_jax's programs for TPUs and GPUs without one. See docs/accelerators.md."""
