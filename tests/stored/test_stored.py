"""What earlier versions stored still opens whole. The files beside this one never change."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose
from stored.samples import PICKLED, Solves, T, numbers
from torch.testing import assert_close

FIRST = Path(__file__).parent / "0.1"
exported = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="torch does not load the programs of a later torch"
)
pytestmark = pytest.mark.filterwarnings("ignore:The given buffer is not writable:UserWarning")


@pytest.mark.parametrize("name", PICKLED)
def test_pickles(name):
    expected, (make, use) = json.loads((FIRST / "values.json").read_text())[name], PICKLED[name]
    loaded = pickle.loads(pickle.loads((FIRST / "pickles.pkl").read_bytes())[name])
    assert type(loaded) is type(make())
    for thing in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(numbers(use(thing)), expected, rtol=1e-4, atol=1e-5)


@exported
def test_an_exported_program_has_its_values_and_derivatives():
    stored, eager = torch.export.load(FIRST / "solves.pt2").module(), Solves()
    assert_close(*[torch.func.jvp(f, (T,), (T.sin(),)) for f in (stored, eager)])
    A = T.clone().requires_grad_()
    assert_close(*[torch.autograd.grad(f(A).sum(), A) for f in (stored, eager)])


@exported
def test_an_exported_program_that_lacks_its_graph_says_so():
    with pytest.raises(RuntimeError, match="left the graph's edges out of it; export the module"):
        torch.export.load(FIRST / "resistance.pt2").module()()
