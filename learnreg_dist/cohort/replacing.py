"""Telling a scan that was moved or corrected from another scan under the same id."""

import os
from collections.abc import Callable
from typing import Any

from ..errors import ScanError, UsageError
from ..io.places import for_each, is_address, is_there, place
from ..io.sources import Source, image_stem
from ..io.subjects import Age, Subject
from ..store.cohort import CohortStore
from ..store.index import Summary

Describe = Callable[[Source | Age], dict[str, Any]]
"""`describe_input` with a cache, so that a moved cohort is read once."""

_NAMED = 5


def _is_in_place(old: str, new: str) -> bool:
    """By another path to the same file, or in another format that has taken its place."""
    if image_stem(old) and image_stem(old) == image_stem(new) and not is_there(place(old)):
        return True
    return not is_address(old) and not is_address(new) and os.path.realpath(old) == os.path.realpath(new)


def _differs_from_result(store: CohortStore, subject: Subject, describe: Describe) -> bool:
    inputs = (store.record(subject.id) or {}).get("inputs")
    if not inputs or _is_in_place(inputs[0]["path"], subject.image.path):
        return False
    try:
        return describe(subject.image)["sha256"] != inputs[0]["sha256"]
    except ScanError:  # it passes for moved, and keeps its result, only if nothing speaks against that
        both_are_there = is_there(place(inputs[0]["path"])) and is_there(place(subject.image.path))
        return both_are_there or len(inputs) != len(subject.inputs)


def _differs_from_pending(held: str, subject: Subject, describe: Describe) -> bool:
    """The store has no checksum yet, so the earlier file must still be there to tell."""
    path, is_zip, member = held.partition(".zip:")
    earlier = Source(f"{path}.zip", member) if is_zip else Source(held)
    try:
        if _is_in_place(earlier.path, subject.image.path):
            return False
        return earlier.checksum() != describe(subject.image)["sha256"]
    except ScanError:
        return False


def replaced_by(
    subjects: list[Subject], store: CohortStore, summaries: dict[str, Summary], describe: Describe
) -> dict[str, str]:
    """The ids that the store holds for other scans, with those scans. A subject that failed has nothing to lose."""
    manifest = store.manifest()

    def held_for(subject: Subject) -> str | None:
        if (summary := summaries.get(subject.id)) is None:
            held = manifest[subject.id]
            return held if held != str(subject.image) and _differs_from_pending(held, subject, describe) else None
        if summary.state != "done":
            return None
        if (held := summary.inputs[0][0]) == subject.image.path:  # a DICOM folder holds several series
            is_other = manifest[subject.id] != str(subject.image) and subject.image.format == "dicom"
            return manifest[subject.id] if is_other else None
        return held if _differs_from_result(store, subject, describe) else None

    known = [subject for subject in subjects if subject.id in manifest]
    return {subject.id: held for subject, held in zip(known, for_each(held_for, known), strict=True) if held}


def refuse_replacing(store: CohortStore, replaced: dict[str, str], subjects: list[Subject]) -> None:
    if not replaced:
        return
    lines = [f"  {each.id} is {replaced[each.id]}, and not {each.image}" for each in subjects if each.id in replaced]
    which = "this id for another scan" if len(lines) == 1 else f"{len(lines):,} of these ids for other scans"
    more = [f"  and {len(lines) - _NAMED:,} more"] * (len(lines) > _NAMED)
    advice = "Choose another folder, give other ids in a list, or add --replace to discard the earlier results"
    raise UsageError("\n".join([f"{store.path}: already holds {which}:", *lines[:_NAMED], *more, advice]))
