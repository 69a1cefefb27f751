"""Pure JAX functions from arrays to arrays, which work under `jit`, `vmap`, `grad` and `hessian`."""
