"""Removing withdrawn participants."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..io.arguments import PathLike, names, paths
from ..io.places import place
from ..store.cohort import CohortStore
from ..store.documents import remove_partial_files
from ..store.locking import claimed
from .dataset import remove_subjects, require_own
from .report import FITS_PAGE, write_report
from .status import select


@dataclass(frozen=True)
class Forgotten:
    subjects: list[str]
    out_of_reach: list[str]
    """What may still hold their data, in words."""


def forget(
    out: PathLike, subjects: str | Sequence[str], *, derivatives: PathLike | Sequence[PathLike] = ()
) -> Forgotten:
    """Delete subjects from a store and its report, and from derivatives.

    Parameters
    ----------
    out : path
        The store.
    subjects : str or sequence of str
        Ids. A participant's label stands for all their scans.
    derivatives : path or sequence of paths
        What `register` or `export` wrote of this store. The subjects' files go, and their rows in the tables.

    Returns
    -------
    Forgotten
        The `subjects` that were deleted, and what is `out_of_reach` and may still hold their data.

    Examples
    --------
    >>> forget("results", "sub-07").out_of_reach
    """
    store = CohortStore.open(place(out))
    data_sets = [require_own(each, store) for each in paths(derivatives)]
    with claimed(store.path):
        manifest, chosen = store.manifest(), select(store, names(subjects))
        page = store.report / "index.html"
        had_report = page.exists()
        # The manifest goes last, so that an interrupted call can be made again.
        for each in data_sets:
            remove_subjects(each, chosen)
        for each_page in (store.report / FITS_PAGE, page):
            each_page.unlink(missing_ok=True)
        gone = set(chosen)
        store.index().replace(store.summaries(subject for subject in manifest if subject not in gone))
        store.erase(chosen)
        for folder in (store.path, store.report, store.report / "pictures"):
            remove_partial_files(folder)
        store.write_people({subject: person for subject, person in store.people().items() if subject not in gone})
        store.write_manifest({subject: image for subject, image in manifest.items() if subject not in gone})
        if had_report:
            write_report(out)
    return Forgotten(
        chosen,
        [
            *(
                f"the input {manifest[subject]}, which the next `register` of it would take in again"
                for subject in chosen
            ),
            ("other" if data_sets else "earlier")
            + " exports and derivatives, segmentations, atlases and maps, and files written by `apply` or `carry`",
            "models that were trained on these scans",
            "copies and backups of this store or its report, and logs of earlier runs",
        ],
    )
