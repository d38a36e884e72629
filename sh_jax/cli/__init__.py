"""The `sh-jax` command."""
