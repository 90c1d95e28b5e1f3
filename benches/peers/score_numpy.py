"""The matcher's scoring in numpy, as a peer for `cargo xtask bench`.

Takes the folder that the `scoring` program filled, checks that both give the same scores,
and prints the best time for a frame as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

LEAST_RIPPLE = 0.04
LEAST_DISTANCE = 0.25
MAX_ROOT = 20.0
BATCH_SIZES = (128, 256, 512, 1024, 2048)
REPEATS = 40


class Scorer:
    """One link's model, with everything that does not depend on a frame done ahead."""

    def __init__(self, path: Path) -> None:
        model = json.loads(path.read_text())
        subcarriers = np.array(model["subcarriers"])
        gaps = np.diff(subcarriers)
        self.subcarriers = subcarriers
        self.step = np.float32(gaps.min())
        self.neighbours = (gaps == gaps.min()).astype(np.complex64)
        self.offsets = (subcarriers - subcarriers.mean()).astype(np.float32)
        self.equaliser = (
            np.array(model["equaliser"], np.float32).view(np.complex64).ravel()
        )

        # Folding and projecting are both linear, so one matrix does both.
        weights = np.array(model["basis"]) / np.sqrt(2)
        upper = weights[0::2] + 1j * weights[1::2]
        self.projection = np.concatenate([upper[::-1].conj(), upper]).astype(
            np.complex64
        )

        # Each row is divided by its gain, so that the best rival has the least distance.
        self.rivals = np.array(
            [np.divide(one["precisions"], one["gain"]) for one in model["rivals"]],
            np.float32,
        )
        # The fullest densities come first, so those that have an n-th axis are the first rows.
        densities = sorted(model["densities"], key=lambda one: -len(one["axes"]))
        self.gains = np.array([[one["gain"]] for one in densities], np.float32)
        self.precisions = np.array([one["precisions"] for one in densities], np.float32)
        layers = [
            [one["axes"][n] for one in densities if n < len(one["axes"])]
            for n in range(len(densities[0]["axes"]))
        ]
        self.layers = [len(layer) for layer in layers]

        # One real product gives the real parts of all inner products, then the imaginary parts.
        axes = np.array([axis for layer in layers for axis in layer], np.float32)
        turned = np.stack([-axes[..., 1], axes[..., 0]], axis=-1)
        self.axes = np.concatenate([axes, turned]).reshape(2 * len(axes), -1)

    def score(self, bins: NDArray[np.int32]) -> NDArray[np.float32]:
        """The nats of each usable frame. A frame is a row of packed 16-bit pairs."""
        parts = bins.take(self.subcarriers, axis=1).view(np.int16).astype(np.float32)
        squares = parts * parts
        powers = squares[:, 0::2] + squares[:, 1::2]
        usable = (np.abs(powers - powers[:, :1]) > LEAST_RIPPLE * powers[:, :1]).any(
            axis=1
        )

        spectra = parts.view(np.complex64)
        spectra *= self.equaliser
        slope = (
            np.angle((spectra[:, 1:] * spectra[:, :-1].conj()) @ self.neighbours)
            / self.step
        )
        # Real sines and cosines are vectorised; the complex exponential is not.
        angles = np.multiply.outer(-slope, self.offsets)
        turns = np.empty_like(spectra)
        turns.real, turns.imag = np.cos(angles), np.sin(angles)
        spectra *= turns

        patterns = (spectra @ self.projection).view(np.float32)
        patterns /= np.sqrt(np.einsum("ij,ij->i", patterns, patterns))[:, None]
        squares = patterns * patterns
        powers = (squares[:, 0::2] + squares[:, 1::2]).T
        distances = self.precisions @ powers
        products = self.axes @ patterns.T
        products *= products
        along, imaginary = np.split(products, 2)
        along += imaginary
        for count in self.layers:
            distances[:count] -= along[:count]
            along = along[count:]

        np.maximum(distances, LEAST_DISTANCE, out=distances)
        roots = np.divide(self.gains, distances, out=distances)
        roots *= (self.rivals @ powers).min(axis=0)
        np.clip(roots, 1 / MAX_ROOT, MAX_ROOT, out=roots)
        # The twentieth power, by multiplying: numpy's general power is several times slower.
        fifth = roots * roots
        fifth *= fifth
        fifth *= roots
        fifth *= fifth
        scores: NDArray[np.float32] = np.log(np.einsum("ij,ij->j", fifth, fifth))[
            usable
        ]
        return scores


def best_seconds(scorer: Scorer, bins: NDArray[np.int32], batch: int) -> float:
    """The fastest of many passes over all the frames."""
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        for first in range(0, len(bins), batch):
            scorer.score(bins[first : first + batch])
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    folder = Path(sys.argv[1])
    scorer = Scorer(folder / "model.json")
    expected = np.fromfile(folder / "scores.f32", "<f4")
    bins = np.fromfile(folder / "bins.i16", "<i4").reshape(len(expected), -1)
    scores = scorer.score(bins)
    if scores.dtype != np.float32 or not np.allclose(
        scores, expected, rtol=1e-3, atol=2e-2
    ):
        sys.exit("numpy and the matcher give different scores")
    seconds = min(best_seconds(scorer, bins, batch) for batch in BATCH_SIZES)
    print(json.dumps({"numpy_ns_per_frame": 1e9 * seconds / len(bins)}))


if __name__ == "__main__":
    main()
