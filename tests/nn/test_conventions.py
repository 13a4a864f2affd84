"""Every module behaves as torch's own do."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from support.layers import EDGES, LAYERS, Model, batch, value_and_gradients
from support.libraries import IS_OLDEST_TORCH
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

pytestmark = pytest.mark.parametrize("name", LAYERS)

# What version 0.1 stores for each layer. Every later version must load these whole.
STORED = {
    "pinv": {"log_ridge": torch.tensor(-1.0)},
    "lstsq": {"log_ridge": torch.tensor(-1.0)},
    "head": {"log_ridge": torch.tensor(-1.0), "log_scale": torch.tensor(2.0)},
    "sketched": {"seed_state": torch.tensor([-5, 12])},
    "resistance": {"log_weights": torch.arange(5.0), "_extra_state": torch.tensor(EDGES)},
}


def test_stored_state_loads_whole(name):
    layer = Model(name).layer
    layer.load_state_dict(STORED[name])
    assert_close(dict(layer.state_dict()), STORED[name], rtol=0, atol=0)


def test_a_run_resumes_from_a_state_dict_a_pickle_or_a_copy(name):
    model, loaded, file = Model(name), Model(name), io.BytesIO()
    value_and_gradients(model)
    torch.optim.SGD(model.parameters(), 0.01).step()
    torch.save(model.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    copies, expected = (
        [loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)],
        value_and_gradients(model),
    )
    del model
    for other in copies:
        assert_close(value_and_gradients(other), expected, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_to_another_dtype(name, dtype):
    found = value_and_gradients(Model(name).to(dtype))[0]
    assert all(x.dtype == dtype and x.isfinite().all() for x in found)
    tolerance = max(30 * torch.finfo(dtype).eps, 1e-5)
    assert_close(found[0].float(), Model(name)(batch()), atol=tolerance, rtol=0)


def test_to_another_device_and_back(name):
    model = Model(name).to("meta")
    assert model(batch().to("meta")).is_meta
    layer = model.layer.to_empty(device="cpu")
    layer.reset_parameters()
    assert_close(layer.state_dict(), Model(name).layer.state_dict())
    assert type(layer).__name__ in repr(layer)


def test_on_each_kind_of_kernel(tensors, name):
    model = Model(name).double().to(tensors.array(batch().numpy()).device)
    expected = value_and_gradients(Model(name).double())
    assert_close(value_and_gradients(model), expected, check_device=False)


@pytest.mark.parametrize("training", [True, False])
def test_compile_once_for_every_step(name, training):
    torch.compiler.reset()
    model, plain = (Model(name).double().train(training) for _ in range(2))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_close(value_and_gradients(model, compiled, 3), value_and_gradients(plain, None, 3))


@pytest.mark.parametrize("training", [True, False])
def test_compile_with_symbolic_sizes(name, training):
    if IS_OLDEST_TORCH and name == "sketched":
        pytest.skip("this torch compiles a sketch again for each size")
    torch.compiler.reset()
    model, plain = (Model(name).double().train(training) for _ in range(2))
    compiled = torch.compile(model, dynamic=True, fullgraph=True, backend="aot_eager")
    for step, shape in enumerate([(3, 30, 6), (3, 31, 6), (5, 17, 6)]):
        x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        with torch._dynamo.config.patch(error_on_recompile=step > 0):
            values = compiled(x), plain(x)
        assert_close(*values)
        assert_close(*[torch.autograd.grad(value.square().sum(), x) for value in values])


def test_autocast_leaves_the_layer_in_single_precision(name):
    model, plain = Model(name), Model(name)
    with torch.autocast("cpu", torch.bfloat16):
        found = LAYERS[name][1](model.layer, batch())
        mixed = model(batch())
    assert_close(found, LAYERS[name][1](plain.layer, batch()))
    mixed.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.dtype == p.dtype for p in model.parameters())


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(name, reentrant):
    def run(model, wrap, x):
        twice = wrap(lambda x: model(x) * model(x + 1), x)
        return twice + wrap(model, x) + model(x) * wrap(model, x)

    model, plain = Model(name), Model(name)
    found = value_and_gradients(
        model, partial(run, model, partial(checkpoint, use_reentrant=reentrant)), 3
    )
    assert_close(found, value_and_gradients(plain, partial(run, plain, lambda f, x: f(x)), 3))
    assert_close(model.state_dict(), plain.state_dict())


@pytest.mark.parametrize("compiler_outside", [False, True])
def test_checkpointing_with_the_compiler(name, compiler_outside):
    torch.compiler.reset()
    model, compiled = Model(name).double(), partial(torch.compile, backend="aot_eager")
    run = partial(checkpoint, model if compiler_outside else compiled(model), use_reentrant=False)
    found = value_and_gradients(model, compiled(run) if compiler_outside else run, 3)
    assert_close(found, value_and_gradients(Model(name).double(), None, 3))
