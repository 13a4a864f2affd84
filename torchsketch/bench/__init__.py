"""The benchmark harness. Private to torchsketch."""
