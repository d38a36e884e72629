"""The only JAX under kernels/: the FFI, and the programs for accelerators, meshes and gradients."""
