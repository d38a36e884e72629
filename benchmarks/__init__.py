"""sh_jax beside its peers, on the same data and cores. See docs/benchmarks.md."""
