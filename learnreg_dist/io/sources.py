"""A file, or a member of a zip, opened as a stream whether or not it is compressed."""

import gzip
import hashlib
import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, cast

from isal import igzip, isal_zlib

from ..errors import ScanError
from .formats import dicom_files
from .places import Place, place
from .s3 import S3Path

LARGEST_BYTES = 8 * 2**30

_DAMAGED: Any = zlib.error, isal_zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError
_FORMATS = {
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
    ".mha": "metaimage",
    ".mhd": "metaimage",
    ".mnc": "minc",
    ".mnc.gz": "minc",
}
_IMAGE_ENDINGS = (".nii.gz", ".nii", ".mgz", ".mgh", ".hdr.gz", ".hdr", ".img.gz", ".img", *_FORMATS)
_DATA_FILE = re.compile(rb"^(?:data ?file:|ElementDataFile\s*=)[ \t]*(.+?)\s*$", re.MULTILINE | re.IGNORECASE)


def image_stem(name: str) -> str | None:
    """A file name less its image extension, or None if it has none."""
    return next((name[: -len(ending)] for ending in _IMAGE_ENDINGS if name.lower().endswith(ending)), None)


@dataclass(frozen=True)
class Source:
    path: str
    member: str | None = None
    """In a zip, how the member's name ends. In a DICOM folder, the kind or the number of the series."""

    def __str__(self) -> str:
        return self.path if self.member is None else f"{self.path}:{self.member}"

    def error(self, cause: str) -> ScanError:
        return ScanError(f"{self}: {cause}")

    @property
    def format(self) -> str | None:
        """The module of `formats` that reads it, or None for NIfTI and its kin."""
        if (stem := image_stem(self.path)) is not None:
            return _FORMATS.get(self.path[len(stem) :].lower())
        if self.path.lower().endswith(".zip"):
            return None
        path = place(self.path)
        return "dicom" if isinstance(path, Path) and (path.is_dir() or dicom_files.is_dicom(path)) else None

    def _detached_voxels(self) -> "Source":
        try:
            with self._raw() as stream:
                found = _DATA_FILE.search(stream.read(2**20))
        except ScanError:  # reading the header will name the cause
            return self
        if not found or found[1].upper() == b"LOCAL":
            return self
        return Source(str(place(self.path).parent / found[1].decode(errors="surrogateescape")))

    def _files(self) -> list["Source"]:
        if self.format == "dicom":
            return [Source(str(path)) for path in dicom_files.files_of(Path(self.path))]
        return list(dict.fromkeys(self.parts()))

    def parts(self) -> tuple["Source", "Source"]:
        """The file with the header, and the file with the voxels. They differ for `.hdr`, `.nhdr` and `.mhd`."""
        if self.path.lower().endswith((".nhdr", ".mhd")):
            return self, self._detached_voxels()
        stem = image_stem(self.path)
        if self.member or stem is None or self.path[len(stem) :].lower()[:4] not in (".hdr", ".img"):
            return self, self

        def sibling(ending: str) -> Source:
            names = [stem + case(ending + gz) for gz in ("", ".gz") for case in (str.lower, str.upper)]
            return replace(self, path=next((name for name in names if place(name).exists()), names[0]))

        return sibling(".hdr"), sibling(".img")

    @contextmanager
    def _raw(self) -> Iterator[IO[bytes]]:
        path = place(self.path)
        try:
            if isinstance(path, Path) and path.is_symlink() and not path.exists():
                raise self.error(f"a broken link to {path.readlink()} (with DataLad, run `datalad get` first)")
            if isinstance(path, Path) and path.exists() and not path.is_file():
                raise self.error("not a regular file")
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(path.open("rb"))
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self._entry(archive)))
                yield stream
        except FileNotFoundError:
            raise self.error("no such file") from None
        except EOFError:
            raise self.error("the file is cut short") from None
        except _DAMAGED as error:
            raise self.error(f"the compressed data is damaged ({error})") from None
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror or error})") from None

    def _entry(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        for entry in archive.infolist():
            if f"/{entry.filename}".endswith(f"/{self.member}") and not entry.filename.startswith("__MACOSX"):
                if entry.file_size > LARGEST_BYTES:
                    raise self.error(f"inflates to {entry.file_size:,} bytes, above the limit of {LARGEST_BYTES:,}")
                if entry.flag_bits & 1:
                    raise self.error("the zip is encrypted")
                return entry
        raise self.error("the zip has no such member")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, inflated if it is gzip data, whatever its name says. Faults become `ScanError`."""
        with self._raw() as stream:
            compressed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield cast(IO[bytes], igzip.IGzipFile(fileobj=stream)) if compressed else stream

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """For a library that takes no stream. What lies in S3 is copied."""
        with ExitStack() as stack:
            if not isinstance(path := place(self.path), Path):
                path = Path(stack.enter_context(TemporaryDirectory()), path.name)
            for part in self._files():
                with part._raw() as stream:
                    if path != Path(self.path):
                        shutil.copyfileobj(
                            stream, stack.enter_context(path.with_name(place(part.path).name).open("wb", 0))
                        )
            yield path

    def _series(self) -> str:
        """What tells two scans in the same DICOM files apart."""
        return (self.member or "") if Path(self.path).is_dir() else Path(self.path).name

    def checksum(self) -> str:
        """SHA-256 of the stored bytes."""
        digest = hashlib.sha256(ascii(self._series()).encode() if self.format == "dicom" else b"")
        for part in self._files():
            with part._raw() as stream:
                while block := stream.read(2**20):
                    digest.update(block)
        return digest.hexdigest()

    def stamp(self) -> str:
        """Sizes and times of change: a cheap sign that the checksum need not be taken again."""
        try:
            stamps = " ".join(_stamp(part.path) for part in self._files())
        except OSError:
            return "missing"
        return (
            hashlib.sha256(ascii((self._series(), stamps)).encode()).hexdigest() if self.format == "dicom" else stamps
        )


def _stamp(name: str) -> str:
    path = place(name)
    if isinstance(path, S3Path):
        size, version = path.size_and_version()
        return f"{size}@" + version.strip('"')
    stat = path.stat()
    return f"{stat.st_size}@{stat.st_mtime_ns}/{stat.st_ctime_ns}"


def named(path: Place) -> Source:
    """`FOLDER:3` and `FOLDER:FLAIR` name one series of a DICOM folder."""
    folder, colon, series = path.name.rpartition(":")
    if colon and isinstance(path, Path) and not path.exists() and (path.parent / folder).is_dir():
        return Source(str(path.parent / folder), series)
    return Source(str(path))


@contextmanager
def about(source: Source) -> Iterator[None]:
    """Name the file in a `ScanError` from code that sees only arrays."""
    try:
        yield
    except ScanError as error:
        raise source.error(str(error)) from None


@dataclass(frozen=True)
class InMemory(Source):
    """The bytes of a file that was never written."""

    content: bytes = field(default=b"", repr=False)

    @property
    def format(self) -> None:
        return None

    def parts(self) -> tuple[Source, Source]:
        return self, self

    @contextmanager
    def _raw(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.content)
