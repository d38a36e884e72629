"""Compiles sh_jax's programs for TPUs without one. docs/tpu.md explains the figures."""
