"""Search over codes. `sh_jax` exports the public names; docs/architecture.md shows the parts."""
