"""Prints api.md from the public signatures and docstrings."""

import importlib
import inspect

MODULES = ["", ".sketch", ".sensors", ".graph", ".nn", ".distributed"]
MODULES += [".compat.numpy", ".compat.scipy", ".compat.torch"]
# Those of instances, which a class does not show.
ATTRIBUTES = {
    "CUR": "C U R rows columns",
    "Graph": "weights labels",
    "Reading": "file format delimiter source target weight ignored skipped_rows "
    "resistances self_loops",
    "accelerate": "rerouted left_to_torch",
    "LowRank": "left right dtype",
    "StreamingSketch": "shape rank oversample seed",
    "SketchedInverse": "rank error rank_preserved kind",
}
INTRODUCTION = """# API reference

These names, their arguments and the flags of the `torchsketch` command keep working in every later
release. Anything else is private. `help(name)` gives the arguments' meaning, the cost and an
example. `python docs/make_api.py > docs/api.md` writes this page.
"""


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def members(kind):
    yield from (f".{name}" for name in ATTRIBUTES.get(kind.__name__, "").split())
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if not name.startswith("_") and owner.__module__.startswith("torchsketch"):
            member = getattr(kind, name)
            yield signature(f".{name}", member) if callable(member) else f".{name}"


def entry(name, thing):
    summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split())
    if not inspect.isclass(thing):
        return f"- `{signature(name, thing)}`\\\n  {summary}"
    # Users never call the constructors of these.
    is_result = name in (
        "Array",
        "CUR",
        "Graph",
        "LaplacianPinv",
        "Reading",
        "Sketch",
        "SketchedInverse",
    )
    heading = name if is_result or issubclass(thing, Exception) else signature(name, thing)
    listed = ", ".join(f"`{x}`" for x in members(thing) if "extra_" not in x)
    return f"- class `{heading}`\\\n  {summary}" + (f"\\\n  {listed}" if listed else "")


def page():
    parts, seen = [INTRODUCTION], []
    for suffix in MODULES:
        module = importlib.import_module(f"torchsketch{suffix}")
        parts.append(f"## {module.__name__}\n")
        things = {name: getattr(module, name) for name in module.__all__}
        if again := [f"`{name}`" for name, x in things.items() if x in seen]:
            parts.append(f"Also here: {', '.join(again)}.\n")
        fresh = {name: x for name, x in things.items() if callable(x) and x not in seen}
        parts += [*(entry(name, x) for name, x in fresh.items()), ""]
        seen += fresh.values()
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
