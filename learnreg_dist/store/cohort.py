"""The cohort store: the template, the manifest, and a Zarr group for each subject.

A subject's own `zarr.json` is written last, in one rename, and removed first. A subject that has
none is pending, whatever else lies in its folder.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..errors import ScanError, UsageError
from ..geometry import Affine, Grid, Image, Warp
from ..io.bids import label_of
from ..io.places import Place, for_each, is_there
from ..io.s3 import S3Path
from ..methods import table
from ..pipeline import Registration
from ..preprocessing.field_of_view import FieldOfView
from ..presets import released_model
from ..version import SOFTWARE
from . import fields
from .documents import (
    grid_from_json,
    grid_to_json,
    read_json,
    remove,
    remove_partial_files,
    require_version,
    write_json,
)
from .index import Index, Summary, without_collection

FORMAT_VERSION = 2

Record = dict[str, Any]

_METADATA = "zarr.json"
_SYNTHESIS_STEPS = np.array([1 / 160, 1 / 512, 1 / 160], np.float32)
_OWN_NAMES = ("subjects", "template", "template_preview", "roster.json", "people.json", "index", "report")


def key_of(subject: str) -> str:
    """A file name for any id, distinct even where the file system ignores letter case."""
    return f"{label_of(subject)[:32]}-{hashlib.sha256(subject.encode(errors='surrogatepass')).hexdigest()[:16]}"


def fingerprint_of(settings: Record) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def _write_group(path: Place, attributes: dict[str, Any]) -> None:
    write_json(path / _METADATA, {"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=None)


@dataclass(frozen=True, eq=False)
class CohortStore:
    path: Place
    attributes: dict[str, Any]

    @classmethod
    def open(cls, path: Place) -> "CohortStore":
        try:
            attributes = read_json(path / _METADATA)["attributes"]
            if attributes["format"] != "learnreg-cohort":
                raise KeyError("format")
        except (FileNotFoundError, NotADirectoryError, KeyError):
            raise UsageError(f"{path}: not a learnreg store") from None
        except (OSError, ValueError, TypeError) as error:
            raise UsageError(f"{path / _METADATA}: cannot be read ({error})") from None
        require_version(path, attributes.get("format_version"), FORMAT_VERSION)
        return cls(path.absolute(), attributes)

    @classmethod
    def existing(cls, path: Place) -> "CohortStore | None":
        """None if the place is free for a new store."""
        try:
            found = (path / _METADATA).exists()
        except OSError as error:
            raise UsageError(f"{path}: cannot be read ({error.strerror})") from None
        if found:
            return cls.open(path)
        if path.exists() and not path.is_dir():
            raise UsageError(f"{path}: is a file, and a folder is needed")
        if taken := [name for name in _OWN_NAMES if is_there(path / name)]:
            raise UsageError(f"{path}: is not a learnreg store, but holds {taken[0]}, a name that a store needs")
        return None

    @classmethod
    def create(cls, path: Place, settings: Record, models: Record, space: str, grid: Grid) -> "CohortStore":
        head = {"format": "learnreg-cohort", "format_version": FORMAT_VERSION, "software": SOFTWARE}
        _write_group(path, {**head, "settings": settings, "models": models, "space": space, "grid": grid_to_json(grid)})
        return cls.open(path)

    @property
    def has_template(self) -> bool:
        """It is written once the store exists, and before any subject."""
        return (self.path / "subjects" / _METADATA).exists()

    def keep_template(self, template: Image, preview: np.ndarray) -> None:
        if not self.has_template:
            fields.write_array(self.path / "template", template.values)
            fields.write_array(self.path / "template_preview", preview)
            _write_group(self.path / "subjects", {})

    @property
    def settings(self) -> dict[str, Any]:
        return self.attributes["settings"]

    @property
    def models(self) -> dict[str, Record]:
        """By role: the `kind` and `checksum` of each model, and the `folder` that it had, unless it is bundled."""
        if "models" in self.attributes:
            return self.attributes["models"]
        found = {role: each for role in ("synthesis", "features") if (each := self.settings.get(role))}
        if checksum := self.settings["model"]:
            model = {"kind": self.settings.get("predictor") or "momentum", "checksum": checksum}
            found |= dict.fromkeys(["anatomy", "init"] if released_model(checksum) else ["init"], model)
        return found

    @property
    def fingerprint(self) -> str:
        """Equal for stores whose results may be mixed."""
        return fingerprint_of(self.settings)

    @property
    def space(self) -> str:
        return self.attributes["space"]

    @property
    def grid(self) -> Grid:
        """The template's own grid."""
        return grid_from_json(self.attributes["grid"])

    def template(self) -> Image:
        return Image(self.grid, fields.read_array(self.path / "template")[0])

    def template_preview(self) -> np.ndarray:
        return fields.read_array(self.path / "template_preview")[0]

    def index(self) -> Index:
        return Index(self.path / "index")

    @property
    def report(self) -> Place:
        return self.path / "report"

    def picture(self, subject: str, *, details: bool = False) -> Place:
        return self.report / "pictures" / f"{key_of(subject)}{'-details' * details}.jpg"

    def fits(self, subject: str) -> Place:
        """The folder that records how the subject's other scans were aligned."""
        return self.report / "fits" / key_of(subject)

    def _document(self, name: str) -> dict[str, str]:
        try:
            return read_json(self.path / name)
        except FileNotFoundError:
            return {}
        except ValueError as error:
            raise UsageError(f"{self.path / name}: is damaged ({error})") from None

    def manifest(self) -> dict[str, str]:
        """Every subject that was ever asked for and not forgotten, with its scan."""
        return self._document("roster.json")

    def write_manifest(self, manifest: dict[str, str]) -> None:
        write_json(self.path / "roster.json", manifest)

    def people(self) -> dict[str, str]:
        """The person whom a list named for each subject, where it named any."""
        return self._document("people.json")

    def write_people(self, people: dict[str, str]) -> None:
        if people != self.people():
            write_json(self.path / "people.json", people)

    def _folder(self, subject: str) -> Place:
        return self.path / "subjects" / key_of(subject)

    def record(self, subject: str) -> Record | None:
        """None while the subject is pending."""
        path = self._folder(subject) / _METADATA
        try:
            return read_json(path)["attributes"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            return {"subject": subject, "state": "failed", "error": f"{path}: the record is damaged", "warnings": []}

    def _stamp(self, subject: str) -> str | None:
        """Size and time of a record's file, or None if there is none. In S3, where asking is dear, it is empty."""
        if isinstance(self.path, S3Path):
            return ""
        with suppress(FileNotFoundError):
            stat = os.stat(f"{self.path}/subjects/{key_of(subject)}/{_METADATA}")  # noqa: PTH116 (a third of the time)
            return f"{stat.st_size}@{stat.st_mtime_ns}"
        return None

    def summaries(self, subjects: Iterable[str]) -> dict[str, Summary]:
        """Of those subjects that are not pending. A record is read only if the index has no true summary of it."""
        if isinstance(self.path, S3Path):
            folders = {path.name for path in (self.path / "subjects").iterdir()}
            subjects = (subject for subject in subjects if key_of(subject) in folders)

        def summary(subject: str) -> Summary | None:
            stamp, cached = self._stamp(subject), index.get(subject)
            if stamp is None:
                return None
            if cached and cached.stamp == stamp:
                return cached
            record = self.record(subject)
            return Summary.of(record, stamp) if record else None

        with without_collection():
            index, asked = self.index().read(), list(subjects)
            return {subject: found for subject, found in zip(asked, for_each(summary, asked), strict=True) if found}

    def write_record(self, record: Record) -> Summary:
        _write_group(self._folder(record["subject"]), record)
        return Summary.of(record, self._stamp(record["subject"]) or "")

    def _finish(self, subject: str, state: str, **rest: Any) -> Summary:
        finished = datetime.now(UTC).isoformat(timespec="milliseconds")
        remove_partial_files(self._folder(subject))
        head = {"subject": subject, "state": state, "software": SOFTWARE, "finished": finished}
        return self.write_record({**head, **rest})

    def _erase(self, subject: str) -> None:
        (self._folder(subject) / _METADATA).unlink(missing_ok=True)
        remove(self._folder(subject))
        remove(self.fits(subject))
        for details in (False, True):
            self.picture(subject, details=details).unlink(missing_ok=True)

    def erase(self, subjects: Iterable[str]) -> None:
        """Make subjects pending, and delete what is kept of them. The index must no longer hold them."""
        for_each(self._erase, list(subjects))

    def write_failure(self, subject: str, error: str) -> Summary:
        self._erase(subject)
        return self._finish(subject, "failed", error=error, warnings=[])

    @property
    def _is_compact(self) -> bool:
        """A store of the first version grows in that version, which its release can still read."""
        return self.attributes["format_version"] > 1

    def rounded(self, warp: Warp) -> Warp:
        """As this store would best keep it."""
        return Warp(warp.affine, fields.coarsened(warp.residual)) if self._is_compact else warp

    def write_result(self, subject: str, result: Registration, inputs: list[dict[str, Any]], seconds: float) -> Summary:
        """It deletes nothing, so a worker that was given up for lost cannot spoil the result of its successor."""
        folder = self._folder(subject)
        fields.write_field(folder / "residual", result.warp.residual, split=self._is_compact)
        fields.write_array(folder / "preview", result.preview)
        if found := result.uncertainty:
            values, grid = found.image.values.astype(np.float16), grid_to_json(found.image.grid)
            fields.write_array(folder / "uncertainty", values, grid=grid, truncation=found.truncation)
        if result.synthesis:
            steps = (
                np.rint(result.synthesis.values / _SYNTHESIS_STEPS.reshape(3, 1, 1, 1)).clip(0, 255).astype(np.uint8)
            )
            steps[2] -= steps[0]  # modulo 256, and mostly 0
            grid = grid_to_json(result.synthesis.grid)
            fields.write_array(folder / "synthesis", steps, grid=grid, steps=_SYNTHESIS_STEPS.tolist())
        return self._finish(
            subject,
            "done",
            error=None,
            warnings=result.warnings,
            quality=result.quality,
            affine=result.warp.affine.matrix.tolist(),
            grid=grid_to_json(result.scan_grid),
            whole_head=result.whole_head,
            cuts=result.view.cuts.tolist(),
            inputs=inputs,
            settings={name: value for name, value in self.settings.items() if not name.startswith("schedule")},
            seconds=round(seconds, 2),
        )

    def finished(self, subject: str) -> Record:
        """The record of a subject that is done. Any other is an error."""
        record = self.record(subject)
        if record is None and subject not in self.manifest():
            raise UsageError(f"{self.path}: has no subject {subject!r}")
        if record is None or record["state"] != "done":
            raise ScanError(f"{subject} has no result: " + (record["error"] if record else "it is still pending"))
        return record

    def warp(self, subject: str) -> Warp:
        affine = Affine(self.finished(subject)["affine"])
        try:
            return Warp(affine, fields.read_field(self._folder(subject) / "residual"))
        except ValueError as error:
            raise self._damaged(subject, error) from None

    def in_view(self, subject: str, warp: Warp, grid: Grid) -> np.ndarray:
        """Which voxels of a template grid the subject's scan holds. The rest lie beyond its field of view."""
        record = self.finished(subject)
        view = FieldOfView(np.reshape(record.get("cuts", []), (-1, 4)))
        scan = grid_from_json(record["grid"])
        return warp.resample(Image(scan, view.weights(scan)), grid).values > 0.95

    def _array(self, subject: str, name: str) -> tuple[np.ndarray, dict[str, Any]]:
        try:
            return fields.read_array(self._folder(subject) / name)
        except ValueError as error:
            raise self._damaged(subject, error) from None

    def _damaged(self, subject: str, error: ValueError) -> ScanError:
        return ScanError(f"the result of {subject} is damaged: {error}. Forget the subject, and register it again")

    def preview(self, subject: str) -> np.ndarray:
        return self._array(subject, "preview")[0]

    def uncertainty(self, subject: str) -> Image | None:
        if not self.settings["uncertainty"]:
            return None
        values, attributes = self._array(subject, "uncertainty")
        return Image(grid_from_json(attributes["grid"]), values)

    def covariance(self, subject: str) -> Image | None:
        """All nine entries, in mm². Dropout has variances alone."""
        if (found := self.uncertainty(subject)) is None:
            return None
        hessian = self.settings["uncertainty"] == "hessian"
        entries = found.values if hessian else np.concatenate([found.values[3:], 0 * found.values[3:]])
        return Image(found.grid, entries[[0, 3, 4, 3, 1, 5, 4, 5, 2]])

    @property
    def synthesis_product(self) -> str:
        """What the image that stood in for each scan is called: `quasinormal` or `synthesised`."""
        found = table.recorded("synthesis", self.settings["synthesis"]["kind"])
        return found[1].product if found else "synthesised"

    def synthesis(self, subject: str) -> Image | None:
        """As in `Registration`, in the subject's space."""
        if not self.settings.get("synthesis"):
            return None
        values, attributes = self._array(subject, "synthesis")
        values[2] += values[0]
        return Image(grid_from_json(attributes["grid"]), values * np.float32(attributes["steps"]).reshape(3, 1, 1, 1))
