"""How kernels are compiled and kept, and those that any other may call."""
