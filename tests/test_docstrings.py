"""Every public name has a numpydoc docstring that fits it, and an example that runs alone."""

import doctest
import importlib
import inspect

import pytest
from test_public_surface import PUBLIC

#: Results, which users never construct.
RESULTS = [
    "Array",
    "CUR",
    "Graph",
    "LaplacianPinv",
    "LstsqResult",
    "Reading",
    "Sketch",
    "SketchedInverse",
]
#: These point to their library's own docstrings.
STAND_INS = [x for x in PUBLIC if ".compat." in x]
#: torch.nn.Module documents these.
HOOKS = ["extra_repr", "get_extra_state", "set_extra_state", "reset_parameters"]


def public_names():
    found = {}
    for name in (x for x in PUBLIC if x not in STAND_INS):
        module = importlib.import_module(name)
        for attribute in module.__all__:
            if callable(thing := getattr(module, attribute)):
                found.setdefault(thing, f"{name}.{attribute}")
    return {name: thing for thing, name in found.items()}


def members():
    for name, kind in NAMES.items():
        for base in getattr(kind, "__mro__", ()):
            for key, member in vars(base).items() if base.__module__[:11] == "torchsketch" else ():
                is_code = isinstance(member, (property, classmethod)) or inspect.isfunction(member)
                if is_code and key[0] != "_" and key not in HOOKS and name[-5:] != "Array":
                    yield f"{name}.{key}", getattr(kind, key)


NAMES = public_names()
EVERYTHING = NAMES | dict(members())


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_sections_fit_the_signature(name):
    parse = pytest.importorskip("numpydoc.docscrape").NumpyDocString
    thing = EVERYTHING[name]
    doc = parse(inspect.getdoc(thing) or "")
    assert len(doc["Summary"]) == 1
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if callable(thing) and not is_error and thing.__name__ not in RESULTS:
        listed = [x.strip(" *") for entry in doc["Parameters"] for x in entry.name.split(",")]
        assert listed == [x for x in inspect.signature(thing).parameters if x != "self"]
        assert doc["Returns"] or inspect.isclass(thing)
    for entry in doc["Parameters"] + doc["Returns"] + doc["Raises"]:
        assert entry.type
        assert entry.desc
    if name in NAMES:
        assert doc["Examples"]
        assert doc["Raises"] or inspect.isclass(thing)


@pytest.mark.parametrize("name", [x for x in EVERYTHING if ">>>" in str(EVERYTHING[x].__doc__)])
def test_the_example_imports_what_it_uses(name):
    example = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_names_its_original(name):
    module = importlib.import_module(name)
    for function in module.__all__:
        original = f"{name.rpartition('.')[2]}.linalg.{function}"
        assert getattr(module, function).__doc__.startswith(f"As ``{original}``")
