"""Recovers unseen faces from a few pixels, and draws where those pixels are.

The data are the Olivetti faces (AT&T Laboratories Cambridge), as the file olivettifaces.mat.
"""

import argparse

import scipy.io
from matplotlib.figure import Figure

from torchsketch.sensors import SensorPlacement

SIDE, SEEN, MODES = 64, 300, 100


def draw(axis, face):
    axis.imshow(face.reshape(SIDE, SIDE).T, cmap="gray", vmin=0, vmax=1)
    axis.set(xticks=[], yticks=[])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the path of olivettifaces.mat")
    parser.add_argument("--output", default="faces.png")
    options = parser.parse_args()

    faces = scipy.io.loadmat(options.file)["faces"].T / 255
    seen, unseen = faces[:SEEN], faces[SEEN:]  # ten pictures a person, so no one is in both
    figure = Figure(figsize=(8.4, 4.5), layout="constrained")
    top, *rows = figure.subplots(3, 6)
    top[0].set_ylabel("original")
    for axis, face in zip(top, [seen.mean(axis=0), *unseen[::20]], strict=True):
        draw(axis, face)
    top[0].set_title("mean face", fontsize=10)
    for row, count in zip(rows, (MODES, 2 * MODES), strict=True):
        model = SensorPlacement(count, MODES).fit(seen)
        print(f"{count} sensors, {MODES} modes: RMS error {-model.score(unseen):.4f}")
        recovered = model.predict(model.transform(unseen[::20]))
        for axis, face in zip(row, [model.mean_, *recovered], strict=True):
            draw(axis, face)
        row[0].scatter(*divmod(model.sensors_, SIDE), s=3, color="red", clip_on=False)
        row[0].set_ylabel(f"{count} sensors")
    figure.savefig(options.output, dpi=90)


if __name__ == "__main__":
    main()
