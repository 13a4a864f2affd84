"""What earlier versions stored still opens whole. The files beside this one never change."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose
from stored.samples import GRAPHS_PICKLED, LATER_PICKLED, PICKLED, Factors, Solves, T, numbers
from torch.testing import assert_close

FIRST, LATER = Path(__file__).parent / "0.1", Path(__file__).parent / "decompositions"
SAMPLES = {FIRST: PICKLED, LATER: LATER_PICKLED, FIRST.with_name("graphs"): GRAPHS_PICKLED}
exported = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="torch does not load the programs of a later torch"
)
pytestmark = pytest.mark.filterwarnings("ignore:The given buffer is not writable:UserWarning")


@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(folder, name, id=name) for folder, names in SAMPLES.items() for name in names],
)
def test_pickles(folder, name):
    make, use = SAMPLES[folder][name]
    expected = json.loads((folder / "values.json").read_text())[name]
    loaded = pickle.loads(pickle.loads((folder / "pickles.pkl").read_bytes())[name])
    assert type(loaded) is type(make())
    for thing in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(numbers(use(thing)), expected, rtol=1e-4, atol=1e-5)


@exported
@pytest.mark.parametrize(
    ("file", "eager"), [(FIRST / "solves.pt2", Solves()), (LATER / "factors.pt2", Factors())]
)
def test_an_exported_program_has_its_values_and_derivatives(file, eager):
    stored = torch.export.load(file).module()
    assert_close(*[torch.func.jvp(f, (T,), (T.sin(),)) for f in (stored, eager)])
    A = T.clone().requires_grad_()
    assert_close(*[torch.autograd.grad(f(A).sum(), A) for f in (stored, eager)])


@exported
def test_an_exported_program_that_lacks_its_graph_says_so():
    with pytest.raises(RuntimeError, match="left the graph's edges out of it; export the module"):
        torch.export.load(FIRST / "resistance.pt2").module()()
