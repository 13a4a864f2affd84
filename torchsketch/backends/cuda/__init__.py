"""Compiles, loads and launches CUDA kernels, for torch and CuPy alike."""
