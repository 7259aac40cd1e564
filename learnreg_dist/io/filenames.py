"""What a file's name says of it: whose it is, and whether it is a scan at all."""

import re
from collections.abc import Collection

from .sources import image_stem

CONTRASTS = ("T1w", "T2w", "FLAIR")

_BIOBANK = re.compile(r"(\d+)_(\d{5})_(\d+)_(\d+)")
_BIOBANK_FIELDS = {"20252": "T1w", "20253": "FLAIR"}
_ROLE = re.compile(r"(.+?)(?:_desc-brain(?=_mask))?_(T1w|T2w|FLAIR|dseg|mask)")
_NOT_MAGNITUDE = re.compile(r"_part-(phase|real|imag)(_|$)")
_RAW = re.compile(r"(.+)\.z?raw(\.gz|\.bz2)?", re.IGNORECASE)
_SEPARATOR = re.compile(r"[-_. ]")

# A name that ends in one of the first words is no scan's. The second also occur in the names of scans.
_LABELS = r"[ad]?seg|segs|segmentation|probseg|synthseg|aparc(?:\+aseg)?|wmparc|labels?|labelmap|masks?|pveseg|pve_\d"
_PERHAPS_LABELS = r"(?:brain|lesion|tumou?r)(?:mask|seg)|lesions?|tumou?r|roi|voi|parc|gt|wmh|ph|phase|real|imaginary"
_TAG_LAST = re.compile(
    rf"(?P<owner>.+?)(?:[-_. ](?:brain|head|bet|manual|label-[a-z0-9]+|desc-[a-z0-9]+|{_PERHAPS_LABELS}))*"
    rf"[-_. ](?:(?P<sure>{_LABELS})|(?P<word>{_PERHAPS_LABELS}))(?P<number>[-_]?\d\d?)?",
    re.IGNORECASE,
)
_TAG_FIRST = re.compile(rf"(?:{_LABELS}|{_PERHAPS_LABELS})[-_. ](.+)", re.IGNORECASE)
_TAG_ALONE = re.compile(_LABELS, re.IGNORECASE)

_NO_IMAGES = re.compile(
    r".*\.(json|bval|bvec|tsv|csv|txt|md|rst|html?|pdf|png|jpe?g|svg|log|py|sh|m|mat|r|ya?ml|toml|ini|xlsx?|docx?|cff)"
    r"|readme|changes|licen[sc]e|thumbs\.db",
    re.IGNORECASE,
)


def is_document(name: str) -> bool:
    """Whether the file is a sidecar, a table or a note, and so nobody's scan."""
    return bool(_NO_IMAGES.fullmatch(name))


def without_voxel_files(names: Collection[str]) -> list[str]:
    """Less each `.raw` file that lies beside its `.nhdr` or `.mhd` header."""
    headers = {image_stem(name) for name in names if name.lower().endswith((".nhdr", ".mhd"))}
    return [name for name in names if not (headers and (found := _RAW.fullmatch(name)) and found[1] in headers)]


def biobank_visit(stem: str) -> tuple[str, str | None] | None:
    """The id in the name of a UK Biobank bulk file, and the contrast that it holds, if that is one of ours."""
    if not (found := _BIOBANK.fullmatch(stem)):
        return None
    eid, field, instance, array = found.groups()
    return f"sub-{eid}_ses-{instance}" + (f"_run-{array}" if int(array) else ""), _BIOBANK_FIELDS.get(field)


def biobank_zip(name: str) -> tuple[str, str | None] | None:
    return biobank_visit(name[:-4]) if name.lower().endswith(".zip") else None


def contrast_in_zip(name: str) -> str | None:
    """A zip that is not named as UK Biobank's are is taken for a renamed one of T1."""
    return visit[1] if (visit := biobank_zip(name)) else "T1w"


def contrast_of(name: str) -> str:
    """The BIDS suffix for a scan of this name. One that does not say is taken for T1."""
    if visit := biobank_zip(name):
        return visit[1] or "T1w"
    stem = image_stem(name) or name
    return "FLAIR" if stem.endswith("FLAIR") else "T2w" if stem.endswith("_T2w") or stem == "T2" else "T1w"


def identify(name: str, contrast: str = "T1w") -> tuple[str, str] | None:
    """The subject that an image belongs to, and its role there: a contrast, `dseg`, `mask`, or an empty string.

    `_FLAIR` stays a part of the id unless that is the `contrast` wanted, since stores hold such ids.
    """
    if not (stem := image_stem(name)):
        return None
    found = _ROLE.fullmatch(stem)
    return (found[1], found[2]) if found and (found[2] != "FLAIR" or contrast == "FLAIR") else (stem, "")


def is_phase(subject: str) -> bool:
    """Whether the id is that of a complex image's phase, or of its real or imaginary part."""
    return bool(_NOT_MAGNITUDE.search(subject))


def companions_among(stems: Collection[str], scans: Collection[str]) -> set[str]:
    """Those `stems` that name labels, masks and the like, as `p1_seg` does. `scans` are the ids of sure scans.

    A word such as `lesion` counts only if some file with that word has its scan beside it.
    """
    tagged = {stem: found for stem in stems if (found := _TAG_LAST.fullmatch(stem))}
    ids = {each.lower() for each in (*scans, *stems) if each not in tagged}
    owners = ids | {each[: found.start()] for each in ids for found in _SEPARATOR.finditer(each)}

    def has_owner(found: re.Match[str]) -> bool:
        owner = re.sub(r"_t[12]w$", "", found["owner"].lower())
        return owner in (ids if found["number"] else owners)  # study_lesion_01 may be a patient beside study_control_01

    words = {found["word"] for found in tagged.values() if found["word"] and has_owner(found)}
    last = {
        stem
        for stem, found in tagged.items()
        if has_owner(found) or (not found["number"] and (found["sure"] or found["word"] in words))
    }
    first = {stem for stem in stems if (found := _TAG_FIRST.fullmatch(stem)) and found[1].lower() in ids}
    return last | first | {stem for stem in stems if _TAG_ALONE.fullmatch(stem)}
