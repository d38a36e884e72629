"""sh_jax beside its peers, in one process, on the same data and cores. See docs/benchmarks.md."""
