"""The series among some DICOM files, what kind each is, and which one to take.

A series is named by its number and its kind alone. Its description is free text, which may hold a name.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from .dicom_files import person_of, read_tags, text_of

UNKNOWN, LOCALIZER = "of unknown kind", "localizer"

_DESCRIPTIONS = ("SeriesDescription", "ProtocolName", "AcquisitionContrast")
_TAGS = (
    *_DESCRIPTIONS,
    *("SeriesInstanceUID", "SeriesNumber", "SOPInstanceUID", "InstanceNumber", "Modality", "ImageType", "Rows"),
    *("NumberOfFrames", "ScanningSequence", "RepetitionTime", "EchoTime", "InversionTime", "ContrastBolusAgent"),
)
_BY_DESCRIPTION = {  # the first that matches
    LOCALIZER: r"locali[sz]er|scout|survey|smartbrain|calibration|\b(loc|3 ?plane?)\b",
    "derived map": r"\b(adc|fa|colfa|mip|mnip|tensor|t[12] ?map|inv[12])\b",
    "field map": r"field ?map|\bb[01] ?map",
    "dwi": r"dwi|dti|diff|\btrace",
    "asl": r"\bp?c?asl\b|perfusion",
    "bold": r"bold|fmri|\b(rest|resting|task)\b",
    "angiogram": r"\b(tof|mra|mrv)\b|angio",
    "T2starw": r"\bswi|swan|t2 ?(\*|star)|hemo|t2 ?w? ?(ffe|gre|fl2d)",
    "T1w": r"(?<![a-z])s?t1(?!\d)|3dt1|mp2? ?rage|spgr|bravo|\btf[le]",
    "FLAIR": r"flair|da(rk)? ?fl|fluid attenuated",
    "PDw": r"\bpdw?\b(?!.*t2)|proton",
    "T2w": r"(?<![a-z])s?t2(?!\d)|3dt2",
}
_ENHANCED = re.compile(r"\b(post|gad\w*|gd|ce|km|t1ce?)\b|\+ ?c\b")
_NO_SCANS = (LOCALIZER, "phase", "no image")
_INSTEAD_OF_T1 = (UNKNOWN, "T2w", "FLAIR", "PDw")
_FEWEST_IMAGES = 8


@dataclass(frozen=True, eq=False)
class Series:
    tags: Any
    """Of its first file."""
    files: list[Path]
    images: int

    def _text(self, name: str) -> str:
        return re.sub(r"[-_^.]", " ", text_of(self.tags, name).lower())

    def _number(self, name: str) -> float:
        found = re.match(r"\d+\.?\d*", text_of(self.tags, name))
        return float(found[0]) if found else 0

    @property
    def number(self) -> int:
        return int(self._number("SeriesNumber"))

    @property
    def person(self) -> str:
        return person_of(self.tags)

    def _by_timing(self) -> str:
        repetition, echo, inversion = (self._number(f"{name}Time") for name in ("Repetition", "Echo", "Inversion"))
        if "ep" in self._text("ScanningSequence"):
            return "echo-planar"
        if echo >= 60:
            return "FLAIR" if inversion >= 1400 else "T2w"
        if echo and (inversion >= 300 or 0 < repetition < 1000):
            return "T1w"
        return UNKNOWN

    @cached_property
    def kind(self) -> str:
        """A BIDS suffix, where there is one."""
        types, modality = self._text("ImageType").split("\\"), self._text("Modality")
        if "Rows" not in self.tags or modality in ("seg", "sr", "pr"):
            return "no image"
        marks = {LOCALIZER: {"localizer"}, "phase": {"p", "phase"}, "derived map": {"adc", "fa"}, "dwi": {"diffusion"}}
        if marked := [kind for kind, words in marks.items() if words & set(types)]:
            return marked[0]
        if modality in ("ct", "pt"):
            return {"ct": "CT", "pt": "pet"}[modality]
        for name in _DESCRIPTIONS:
            for kind, pattern in _BY_DESCRIPTION.items():
                if re.search(pattern, self._text(name)):
                    return "FLAIR" if kind == "T2w" and self._by_timing() == "FLAIR" else kind
        return self._by_timing()

    @property
    def merit(self) -> tuple[bool, bool, int, bool, int]:
        """As acquired, without contrast agent, with most slices, corrected for shading, and last, as a repeat is."""
        types, agent = self._text("ImageType").split("\\"), self._text("ContrastBolusAgent")
        enhanced = agent not in ("", "no", "none") or _ENHANCED.search(self._text("SeriesDescription"))
        return "derived" not in types, not enhanced, self.images, "norm" in types, self.number

    def __str__(self) -> str:
        return f"series {self.number} ({self.kind}, {self.images} image{'s' * (self.images != 1)})"


def series_among(files: Sequence[Path]) -> list[Series]:
    """A file that is a copy of another counts once."""
    found: dict[tuple[str, ...], dict[tuple[str, ...], tuple[Path, Any]]] = {}
    for path in files:
        if (tags := read_tags(path, _TAGS)) is not None and (uid := text_of(tags, "SeriesInstanceUID")):
            instance = text_of(tags, "SOPInstanceUID"), text_of(tags, "InstanceNumber") or path.name
            found.setdefault((person_of(tags), uid, text_of(tags, "SeriesNumber")), {}).setdefault(
                instance, (path, tags)
            )

    def series(members: list[tuple[Path, Any]]) -> Series:
        frames = [text_of(tags, "NumberOfFrames") for _, tags in members]
        return Series(members[0][1], [path for path, _ in members], sum(int(n) if n.isdigit() else 1 for n in frames))

    return sorted((series(list(members.values())) for members in found.values()), key=lambda each: each.number)


def choose(series: Sequence[Series], wanted: str | None) -> Series | None:
    """By number or kind. By default the best T1, or else the best anatomical series, or else the only one."""
    if wanted and wanted.isdigit():
        return max((each for each in series if each.number == int(wanted)), key=lambda each: each.merit, default=None)
    scans = [each for each in series if each.kind not in _NO_SCANS]
    for kind in [wanted] if wanted else ["T1w", *_INSTEAD_OF_T1]:
        if found := [each for each in scans if each.kind.lower() == kind.lower() and each.images >= _FEWEST_IMAGES]:
            return max(found, key=lambda each: each.merit)
    return scans[0] if len(scans) == 1 and (not wanted or scans[0].kind == UNKNOWN) else None
