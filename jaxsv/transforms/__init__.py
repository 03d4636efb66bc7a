"""Rules that tell JAX how to differentiate, loop and fuse."""
