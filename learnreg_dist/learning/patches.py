"""Cutting a volume into patches, and blending patches into a volume."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..kernels import Shape

Window = tuple[slice, ...]


@dataclass(frozen=True)
class PatchGrid:
    """Cubes of `patch` voxels, `stride` apart, centred on a volume. Beyond the volume they hold 0."""

    shape: Shape
    patch: int
    stride: int
    margin: int = 0
    """Voxels at each face of a patch that are only context, and count for nothing in a blend."""

    @property
    def corners(self) -> list[Shape]:
        """First voxel of each patch. A patch's number is its place in this list."""
        axes = []
        for size in self.shape:
            count = max(1, -(-(size + 2 * self.margin - self.patch) // self.stride) + 1)
            first = (size - self.patch - (count - 1) * self.stride) // 2
            axes.append([first + number * self.stride for number in range(count)])
        return list(product(*axes))  # type: ignore[arg-type]

    def _windows(self, numbers: Iterable[int]) -> Iterable[tuple[Window, Window]]:
        """The part of each patch that lies in the volume: as a window of the volume, and of the patch."""
        corners = self.corners
        for number in numbers:
            corner = corners[number]
            outer = [slice(max(at, 0), min(at + self.patch, size)) for at, size in zip(corner, self.shape, strict=True)]
            inner = [slice(span.start - at, span.stop - at) for span, at in zip(outer, corner, strict=True)]
            yield (slice(None), *outer), (slice(None), *inner)

    def occupied(self, foreground: np.ndarray) -> list[int]:
        """The patches that hold any foreground. The momentum of the others is 0 (Yang, sec. 5.2.3)."""
        windows = self._windows(range(len(self.corners)))
        return [number for number, (outer, _) in enumerate(windows) if foreground[outer[1:]].any()]

    def cut(self, volume: Any, numbers: Sequence[int]) -> np.ndarray:
        """Patches of shape (N, channels, patch, patch, patch) from a (channels, X, Y, Z) array."""
        patches = np.zeros((len(numbers), volume.shape[0], *[self.patch] * 3), volume.dtype)
        for patch, (outer, inner) in zip(patches, self._windows(numbers), strict=True):
            patch[inner] = volume[outer]
        return patches

    def _taper(self) -> np.ndarray:
        """A voxel counts for less near its patch's face, where the network saw less around it."""
        depth = np.minimum(np.arange(self.patch), np.arange(self.patch)[::-1]) + 0.5
        ramp = np.clip((depth - self.margin) / max(self.patch - 2 * self.margin - self.stride, 0.5), 0, 1).astype(
            np.float32
        )
        return (ramp[:, None, None] * ramp[:, None] * ramp)[None]

    def _coverage(self, numbers: Sequence[int]) -> np.ndarray:
        coverage, taper = np.zeros((1, *self.shape), np.float32), self._taper()
        for outer, inner in self._windows(numbers):
            coverage[outer] += taper[inner]
        return np.maximum(coverage, 1e-12)

    def blend(self, patches: np.ndarray | Sequence[np.ndarray], numbers: Sequence[int]) -> np.ndarray:
        """The weighted mean of the patches at each voxel, and 0 where there is none."""
        volume, taper = np.zeros((len(patches[0]), *self.shape), np.float32), self._taper()
        for patch, (outer, inner) in zip(patches, self._windows(numbers), strict=True):
            volume[outer] += patch[inner] * taper[inner]
        volume /= self._coverage(numbers)
        return volume

    def blend_adjoint(self, by_volume: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """Turn a derivative by the blended volume into one by the patches."""
        return self.cut(by_volume / self._coverage(numbers), numbers) * self._taper()
