"""An index whose shards stay on the workers of a Dask cluster. It needs the `dask` extra."""

from sh_jax.dask.index import ShardedIndex

__all__ = ["ShardedIndex"]
