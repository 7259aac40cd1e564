"""What several workflows do before their own work."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from .. import kernels
from ..errors import ScanError, UsageError
from ..formats.sources import Source, about
from ..formats.volumes import read_scan
from ..geometry import Image
from ..registration.preparation import Template
from ..runtime.session import Session, private_ray
from .progress import Progress


def read_template(path: Path, finest_mm: float) -> tuple[Image, Template]:
    """The template as it is, and ready for use. A fault in it is a fault of the call."""
    try:
        image = read_scan(Source(str(path)))[0]
        with about(Source(str(path))):
            return image, Template.prepare(image, finest_mm)
    except ScanError as error:
        raise UsageError(f"the template cannot be used: {error}") from None


@contextmanager
def ray_session(workers: int | None, progress: Progress, *, dashboard: bool) -> Iterator[Session]:
    kernels.load()  # compiled here once, so that the workers find them in the cache
    with threadpool_limits(1), private_ray(workers, dashboard=dashboard) as session:
        if session.dashboard:
            progress.note(f"Ray dashboard: {session.dashboard} (its token is in {session.token_file})")
        yield session
