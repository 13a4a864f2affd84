"""Removes each barrier of the CUDA kernels in turn, and fails unless TSan then finds a race.

Arguments: patterns that a barrier's "file:line" must contain, if not all are wanted.
"""

import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from support.sanitizers import FAMILIES, REPORTS, copy_with, run

from torchsketch.native.cuda import _nvrtc

BARRIER = re.compile(r"__syncthreads\(\)|__syncwarp\(\w+\)|(?<!void )\b(team_?\.)?wait\(\)")
FOLDER = _nvrtc.kernel_folder()


def includes(path):
    """The file and all that it includes."""
    names = re.findall(r'#include "(.*?)"', path.read_text())
    return {path}.union(*(includes((path.parent / name).resolve()) for name in names))


def files_of(family):
    return set().union(*(includes(FOLDER / "cuda" / source.file) for source in family.sources))


def catcher(path, match):
    """The label of the first family that shows a race without this barrier, or None."""
    text = match.string[: match.start()] + "void()" + match.string[match.end() :]
    with tempfile.TemporaryDirectory() as parent:
        folder = copy_with(parent, path.relative_to(FOLDER), text)
        # A thread on its own has no barriers, and part of a warp is the quickest team to run.
        users = [
            x
            for x in FAMILIES
            if path in files_of(x) and ("a thread" in x.label) == (path.name == "stage.h")
        ]
        for family in sorted(users, key=lambda x: "part of a warp" not in x.label):
            result = run("thread", [family.label], folder)
            if REPORTS["thread"] in result.stderr:
                return family.label
            if result.returncode:
                raise RuntimeError(f"{family.label} failed, but not by a race:\n{result.stderr}")
    return None


def main(patterns):
    barriers = {
        f"{path.relative_to(FOLDER)}:{match.string.count(chr(10), 0, match.start()) + 1}": (
            path,
            match,
        )
        for path in sorted(set().union(*map(files_of, FAMILIES)))
        for match in BARRIER.finditer(path.read_text())
    }
    places = [x for x in barriers if not patterns or any(pattern in x for pattern in patterns)]
    missed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for place, label in zip(
            places, pool.map(lambda x: catcher(*barriers[x]), places), strict=True
        ):
            print(f"{place:32} {f'caught by {label}' if label else 'NOT CAUGHT'}", flush=True)
            missed += label is None
    print(f"{len(places) - missed} of {len(places)} barriers are shown to be needed.")
    return missed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
