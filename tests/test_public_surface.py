"""Released names keep working, so what is public is listed here on purpose."""

import importlib
import importlib.metadata

import pytest

import torchsketch

PUBLIC = {
    "torchsketch": "KernelWarning LstsqResult kernel_for lstsq pinv",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_all_is_true(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    for attribute in module.__all__:
        assert getattr(module, attribute).__doc__


def test_the_version_is_that_of_the_distribution():
    assert torchsketch.__version__ == importlib.metadata.version("torchsketch-linalg")
