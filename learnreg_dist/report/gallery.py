"""The page of an analysis: what was done, pictures, and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .page import render
from .strips import Strip, draw_strips

_MOST_ROWS = 200


@dataclass
class Gallery:
    folder: Path
    title: str
    _parts: list[dict[str, object]] = field(default_factory=list)

    def say(self, *paragraphs: str) -> None:
        self._parts += [{"text": text} for text in paragraphs]

    def show(self, heading: str, strips: Sequence[Strip], through: np.ndarray | None = None) -> None:
        name = f"{sum('picture' in part for part in self._parts) + 1}.jpg"
        draw_strips(self.folder / name, strips, through)
        self._parts.append({"heading": heading, "picture": name})

    def tabulate(self, heading: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        if rows:
            cells = [[f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row] for row in rows[:_MOST_ROWS]]
            self._parts.append({"heading": heading, "columns": columns, "rows": cells, "more": len(rows) - len(cells)})

    def write(self) -> Path:
        """Pictures that an earlier run left are deleted."""
        shown = {part.get("picture") for part in self._parts}
        for stale in [path for path in self.folder.glob("*.jpg") if path.stem.isdigit() and path.name not in shown]:
            stale.unlink()
        render("gallery.html", self.folder / "index.html", title=self.title, parts=self._parts)
        return self.folder / "index.html"
