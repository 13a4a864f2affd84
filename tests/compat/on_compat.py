"""A pytest plugin that points NumPy's and SciPy's own tests at compat. See `make test-drop-in`."""

from torchsketch.compat import numpy, scipy


def pytest_collection_modifyitems(items):
    for module in {x.module for x in items}:
        ours = numpy if module.__name__.startswith("numpy") else scipy
        for name in set(ours.__all__) & set(vars(module)):
            setattr(module, name, getattr(ours, name))
        if ours is numpy:
            module.linalg = numpy
