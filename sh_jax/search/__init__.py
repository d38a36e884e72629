"""Exact search over codes. `sh_jax` exports the public names."""
