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
BATCH_SIZES = (128, 256, 512, 1024, 2048)
REPEATS = 40


def complex_rows(patterns: list[dict[str, list[float]]]) -> NDArray[np.complex64]:
    parts = np.array([[one["re"], one["im"]] for one in patterns], np.float32)
    rows: NDArray[np.complex64] = (parts[:, 0] + 1j * parts[:, 1]).astype(np.complex64)
    return rows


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
        self.window = model["window"]
        self.drowned = np.float32(model["drowned"])
        self.projection = complex_rows(model["basis"]).conj()

        # The place's densities come first, then the background's, and last those without an axis.
        background = model["background"]
        families = [*model["place"], background["family"]]
        members = [(one, member) for one in families for member in one["members"]]
        self.known = sum(len(one["members"]) for one in model["place"])
        scaled = [np.multiply(one["precisions"], m["scale"]) for one, m in members]
        self.precisions = np.array([*scaled, *background["diagonals"]], np.float32)

        # One real product gives the real parts of all inner products, then the imaginary parts.
        axes = complex_rows([member["axis"] for _, member in members])
        self.axes = np.concatenate([axes, 1j * axes]).view(np.float32)

    def score(self, bins: NDArray[np.int32]) -> NDArray[np.float32]:
        """The nats of each usable frame. A frame is a row of packed 16-bit pairs."""
        parts = bins.take(self.subcarriers, axis=1).view(np.int16).astype(np.float32)
        squares = parts * parts
        powers = squares[:, 0::2] + squares[:, 1::2]
        usable = (np.abs(powers - powers[:, :1]) > LEAST_RIPPLE * powers[:, :1]).any(
            axis=1
        )

        spectra = parts.view(np.complex64)
        advance = (spectra[:, 1:] * spectra[:, :-1].conj()) @ self.neighbours
        coherence = (np.abs(advance) / powers.sum(axis=1)).reshape(-1, self.window)
        kept = coherence >= coherence.max(axis=1, keepdims=True) - self.drowned
        # Real sines and cosines are vectorised; the complex exponential is not.
        angles = np.multiply.outer(-np.angle(advance) / self.step, self.offsets)
        turns = np.empty_like(spectra)
        turns.real, turns.imag = np.cos(angles), np.sin(angles)
        spectra *= turns

        patterns = (spectra @ self.projection).view(np.float32)
        lengths = np.sqrt(np.einsum("ij,ij->i", patterns, patterns))
        patterns *= (kept.ravel() / lengths)[:, None]
        windows = patterns.view(np.complex64).reshape(len(kept), self.window, -1)
        weights = windows @ windows.conj().transpose(0, 2, 1)
        weights *= weights.real * weights.real + weights.imag * weights.imag
        # The densities are of directions, so the smoothed patterns need no length.
        patterns = (weights @ windows).view(np.float32).reshape(len(bins), -1)

        squares = patterns * patterns
        distances = self.precisions @ (squares[:, 0::2] + squares[:, 1::2]).T
        products = self.axes @ patterns.T
        products *= products
        along, imaginary = np.split(products, 2)
        along += imaginary
        distances[: len(along)] -= along

        roots = distances[: self.known]
        np.divide(distances[self.known :].min(axis=0), roots, out=roots)
        # The eighth power, by multiplying: numpy's general power is several times slower.
        roots *= roots
        roots *= roots
        ratios = np.fmax(np.einsum("ij,ij->j", roots, roots), np.finfo(np.float32).tiny)
        scores: NDArray[np.float32] = np.log(ratios)[usable]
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
