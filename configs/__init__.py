"""The sweep configs. They ship in the package, where sh_jax/configs links to this folder."""
