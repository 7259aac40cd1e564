"""A table of covariates, matched to a store's subjects and turned into the columns of a linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
from scipy import sparse

from ...errors import UsageError
from ...io import tables
from ...io.bids import participant_of
from ...io.places import Place

_IDS = "subject", "participant_id", "eid"
_SESSION = "session_id"
_PERSON = "person", "participant_id", "eid"
_NO_COVARIATES = (*_IDS, _SESSION, "image", "labels", "mask", "lesion", "t2", "person")
_LEAST_FREEDOM = 2


def _read(path: Place) -> tuple[tables.Table, str]:
    for name in _IDS:
        try:
            return tables.read_table(path, [name]), name
        except tables.NoHeader:
            continue
    raise UsageError(f"{path}: found no header line with a column {' or '.join(_IDS)}")


def _id_of(row: tables.Row, column: str) -> str:
    if not (name := row.cells[column]):
        raise UsageError(f"{row.where}: the {column} cell is empty")
    session = row.cells.get(_SESSION, "").removeprefix("ses-")
    return name if tables.is_missing(session) or "_ses-" in name else f"{name}_ses-{session}"


def _key(name: str) -> str:
    return tables.canonical(name).removeprefix("sub-")


def _level(cell: str) -> str:
    """1 and 1.0 are one group."""
    number = tables.as_number(cell)
    return (
        str(int(number))
        if number is not None and number.is_integer() and abs(number) < 2**53
        else tables.canonical(cell)
    )


def _names_of(subject: str) -> list[str]:
    """By which a row may mean a scan, from the narrowest to the widest."""
    parts = subject.split("_") if participant_of(subject) != subject else [subject]
    return [_key("_".join(parts[:count])) for count in range(len(parts), 0, -1)]


@dataclass(frozen=True)
class Term:
    """One covariate, as one column or as one for each of its levels but the first."""

    name: str
    columns: np.ndarray
    levels: list[str]


@dataclass(frozen=True)
class Covariates:
    path: Place
    names: list[str]
    categorical: set[str]
    rows: dict[str, tables.Row]
    """By subject."""
    unknown: list[str]
    """Rows of subjects that the store does not have."""

    @classmethod
    def read(
        cls, path: Place, subjects: Sequence[str], names: Sequence[str], categorical: Sequence[str]
    ) -> "Covariates":
        """With no names, every column is taken."""
        table, column = _read(path)
        offered = [name.lower() for name in table.columns if name.lower() not in _NO_COVARIATES]
        for name in (*names, *categorical):
            if name.lower() not in offered:
                guess = "".join(f" Did you mean {each}?" for each in get_close_matches(name.lower(), offered, 1))
                raise UsageError(f"{path}: has no covariate {name!r}; it has {', '.join(offered)}.{guess}")
        if not offered:
            raise UsageError(f"{path}: has no covariates beside its column {column}")

        by_name: dict[str, tables.Row] = {}
        for row in table.rows:
            first = by_name.setdefault(_key(_id_of(row, column)), row)
            if first.cells != row.cells:
                raise UsageError(f"{row.where}: {row.cells[column]} is given twice, with other values ({first.where})")
        meant = {each: next((name for name in _names_of(each) if name in by_name), None) for each in subjects}
        used = set(meant.values())
        unknown = [_id_of(row, column) for name, row in by_name.items() if name not in used]
        rows = {subject: by_name[name] for subject, name in meant.items() if name is not None}
        if not rows:
            raise UsageError(
                f"{path}: none of its subjects is in the store: {tables.some_of(unknown) or 'it has no rows'}"
            )
        chosen = list(dict.fromkeys(name.lower() for name in names)) or offered
        tables.refuse_thousands(list(rows.values()), chosen)
        return cls(path, chosen, {name.lower() for name in categorical}, rows, unknown)

    def people(self, named: Mapping[str, str]) -> dict[str, int]:
        """A number for each subject's person. Scans are one person's if the store says so, or if the table does.

        `named` is the store's `people`. Where it names nobody, the person is the BIDS participant.
        """
        nodes, links = {subject: number for number, subject in enumerate(self.rows)}, []
        for subject, row in self.rows.items():
            stored = participant_of(subject) if tables.is_missing(named.get(subject, "")) else named[subject]
            for source, name in (("store", stored), *((column, row.cells.get(column, "")) for column in _PERSON)):
                if not tables.is_missing(_key(name)):
                    links.append((nodes[subject], nodes.setdefault(f"\0{source} {_key(name)}", len(nodes))))
        graph = sparse.coo_array((np.ones(len(links)), np.reshape(links, (-1, 2)).T), (len(nodes), len(nodes)))
        return dict(
            zip(self.rows, sparse.csgraph.connected_components(graph, directed=False)[1].tolist(), strict=False)
        )

    def lack_of(self, subject: str) -> str | None:
        """Why a subject cannot be in the model."""
        if subject not in self.rows:
            return f"no row in {self.path.name}"
        missing = [name for name in self.names if tables.is_missing(tables.canonical(self.rows[subject].cells[name]))]
        return f"no value for {', '.join(missing)} in {self.path.name}" if missing else None

    def _term(self, name: str, rows: list[tables.Row]) -> Term:
        """A column that is mostly numbers must be all numbers: one slip must not turn it into categories."""
        numbers = sum(tables.as_number(row.cells[name]) is not None for row in rows)
        if name not in self.categorical and 2 * numbers >= len(rows):
            term = Term(name, np.array([[row.number(name)] for row in rows]), [])
        else:
            cells = [_level(row.cells[name]) for row in rows]
            levels = sorted(set(cells))
            if 2 * len(levels) > len(rows) + 1:
                raise UsageError(f"{self.path}: {name} is text that differs for most subjects, and so is no covariate")
            term = Term(name, np.equal.outer(cells, levels)[:, 1:].astype(float), levels)
        if not np.ptp(term.columns, axis=0).any():
            raise UsageError(
                f"{self.path}: {name} is the same for every subject, so it is collinear with the intercept"
            )
        return term

    def terms(self, subjects: Sequence[str], measured: Sequence[Term] = ()) -> list[Term]:
        """For subjects that lack nothing. `measured` are further terms, which are not from the table."""
        if len(subjects) < len(self.names) + 1 + _LEAST_FREEDOM:
            raise UsageError(
                f"{self.path}: {len(subjects)} subjects are too few for a model of {', '.join(self.names)}"
            )
        terms = [self._term(name, [self.rows[subject] for subject in subjects]) for name in self.names]
        terms += measured
        matrix = np.hstack([term.columns for term in terms])
        if len(subjects) < matrix.shape[1] + 1 + _LEAST_FREEDOM:
            raise UsageError(f"{self.path}: {len(subjects)} subjects are too few for {matrix.shape[1]} regressors")
        values, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(matrix.T)))
        involved = np.abs(directions[:, values < 1e-6]).sum(1) > 0.01  # rounded copies count too
        if involved.any():
            owners = np.repeat([term.name for term in terms], [term.columns.shape[1] for term in terms])
            culprits = ", ".join(dict.fromkeys(owners[involved]))
            raise UsageError(f"{self.path}: the columns {culprits} are collinear; leave one of them out")
        return terms
