"""Derives GPU times from counts. docs/gpu-model.md explains the model."""
