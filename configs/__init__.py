"""The sweep configs. They are installed as sh_jax.configs."""
