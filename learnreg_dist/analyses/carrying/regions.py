"""An atlas's regions, and their volumes and mean values in a subject's images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import ScanError, UsageError
from ...io import tables
from ...io.bids import label_of
from ...io.headers import Header
from ...io.places import place
from ...io.sources import Source, image_stem
from ...io.volumes import read_labels, scaled, stored_volumes


def _names_beside(source: Source) -> dict[int, str]:
    """From a table of the same name, as BIDS keeps beside a `dseg`."""
    stem = image_stem(source.path)
    for path in (place(f"{stem}{ending}") for ending in (".tsv", ".csv") if stem):
        if path.is_file():
            rows, names = tables.read_table(path, ("index", "name")).rows, dict[int, str]()
            tables.refuse_thousands(rows, ["index"])
            for row in rows:
                index = row.number("index")
                if index != int(index) or names.setdefault(int(index), row.cells["name"]) != row.cells["name"]:
                    raise UsageError(
                        f"{row.where}: the index {row.cells['index']} is no whole number, or is given twice"
                    )
            return names
    return {}


@dataclass(frozen=True)
class Atlas:
    source: Source
    label: str
    checksum: str
    ids: list[int]
    """Sorted, and without 0."""
    names: dict[int, str]

    @classmethod
    def read(cls, source: Source) -> "Atlas":
        try:
            ids, checksum = np.unique(read_labels(source).labels), source.checksum()
        except ScanError as error:
            raise UsageError(f"the atlas cannot be used: {error}") from None
        if not ids.any():
            raise UsageError(f"{source}: the atlas is empty")
        name = Path(source.path).name
        label = label_of((image_stem(name) or name).removesuffix("_dseg").rpartition("atlas-")[2])
        return cls(source, label, checksum, ids[ids != 0].tolist(), _names_beside(source))

    def measure(self, labels: np.ndarray, image: Header) -> dict[str, list[float | None]]:
        """In the image's own voxels, on which `labels` lie. A series is averaged over time, and NaN is left out."""
        inside, size = labels != 0, len(self.ids)
        regions, sums, counts = np.searchsorted(self.ids, labels[inside]), np.zeros(size), np.zeros(size)
        for stored in stored_volumes(image):
            values = scaled(image, stored[inside])
            finite = np.isfinite(values)
            sums += np.bincount(regions[finite], values[finite], size)
            counts += np.bincount(regions[finite], minlength=size)
        volumes = np.bincount(regions, minlength=size) * abs(np.linalg.det(image.grid.to_world.linear))
        means = [float(f"{total / count:.7g}") if count else None for total, count in zip(sums, counts, strict=True)]
        return {"VolumesInCubicMillimetres": volumes.round(2).tolist(), "Means": means}
