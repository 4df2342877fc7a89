"""What kernels are made with: the compiler's settings and cache, vector lines, and buffers."""
