"""Standard templates by name, from the user's TemplateFlow folder. Nothing is downloaded unless that is asked for."""

import os
import re
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from platformdirs import user_cache_path

from ..errors import UsageError

_NAME = re.compile(r"(?:tpl-)?([A-Za-z][A-Za-z0-9]*)((?::(?:res|cohort)-[A-Za-z0-9]+)*)")
_IMAGES, _MASKS = ("T1w", "desc-brain_T1w"), ("desc-brain_mask", "label-brain_mask")


@dataclass(frozen=True)
class StandardTemplate:
    image: Path
    mask: Path | None


def is_name(text: str) -> bool:
    """As fMRIPrep writes them: `MNI152NLin2009cAsym`, `MNI152NLin6Asym:res-2`, `MNIPediatricAsym:cohort-2`."""
    return bool(_NAME.fullmatch(text))


def home() -> Path:
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_path("templateflow")).expanduser().absolute()


def _is_fetched(path: Path) -> bool:
    """Until then, TemplateFlow's client leaves an empty file, and DataLad a broken link."""
    return path.is_file() and path.stat().st_size > 0


def _entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.name.split("_") if "-" in part)


def _folder(name: str, cohort: str | None) -> Path:
    folder = home() / f"tpl-{name}"
    if not folder.is_dir():
        known = {each.name[4:].lower(): each.name[4:] for each in home().glob("tpl-*")}
        guess = "".join(f" Did you mean {known[each]}?" for each in get_close_matches(name.lower(), known, 1))
        raise UsageError(
            f"{name}: no such file, and no such template in the TemplateFlow folder {home()}.{guess}"
            " Set TEMPLATEFLOW_HOME, or let `learnreg register --download` fetch it"
        )
    cohorts = sorted((each.name for each in folder.glob("cohort-*")), key=lambda each: (len(each), each))
    if (cohorts or cohort) and f"cohort-{cohort}" not in cohorts:
        choice = f"choose one of {', '.join(f'{name}:{each}' for each in cohorts)}" if cohorts else "it has no cohorts"
        raise UsageError(f"the template {name}: {choice}")
    return folder / f"cohort-{cohort}" if cohort else folder


def _files(name: str, cohort: str | None, res: str | None) -> StandardTemplate:
    """By default, of the first resolution, which for most templates is 1 mm."""
    folder, start = _folder(name, cohort), f"tpl-{name}" + f"_cohort-{cohort}" * bool(cohort)
    pattern = re.compile(rf"{start}(?:_res-0*(\w+?))?_({'|'.join(_IMAGES + _MASKS)})\.nii(?:\.gz)?")
    found = {
        (match[1] or "", match[2]): path for path in sorted(folder.iterdir()) if (match := pattern.fullmatch(path.name))
    }
    sizes = sorted({size for size, kind in found if kind in _IMAGES}, key=lambda size: (len(size), size))
    if not sizes or (res and res.lstrip("0") not in sizes):
        others = f"; it has res-{', res-'.join(sizes)}" if any(sizes) else ""
        raise UsageError(f"{folder}: holds no T1w image{f' of res-{res}' * bool(res)}{others}")
    size = res.lstrip("0") if res else sizes[0]
    image, mask = (
        next((found[size, kind] for kind in kinds if (size, kind) in found), None) for kinds in (_IMAGES, _MASKS)
    )
    assert image
    return StandardTemplate(image, mask)


def _download(name: str, cohort: str | None, res: str | None) -> None:
    try:
        import templateflow
    except ImportError:
        raise UsageError("--download needs a further package: pip install 'learnreg[templateflow]'") from None
    client = templateflow.TemplateFlowClient(home())
    if not (home() / f"tpl-{name}").is_dir():
        client.cache.ensure()
        client.cache.update(local=True, overwrite=False, silent=True)  # the list of files that comes with the client
    files = _files(name, cohort, res)
    for path in [each for each in (files.image, files.mask) if each and not _is_fetched(each)]:
        parts, suffix = _entities(path), path.name.split("_")[-1].split(".")[0]
        query = {"resolution": parts.get("res")} | {
            key: parts.get(key) for key in ("cohort", "desc", "label", "hemi", "atlas")
        }
        try:
            client.get(name, raise_empty=True, suffix=suffix, extension="".join(path.suffixes), **query)
        except BaseException as error:
            if path.is_file() and not path.is_symlink():  # half a file would pass for a whole one
                path.write_bytes(b"")
            if isinstance(error, Exception):
                raise UsageError(f"{path.name} could not be downloaded ({error})") from None
            raise


def find(text: str, *, download: bool = False) -> StandardTemplate:
    """The T1-weighted image of a template that `is_name` accepts, and its brain mask if it has one."""
    match = _NAME.fullmatch(text)
    assert match
    options = dict(part.split("-") for part in match[2].split(":")[1:])
    asked = match[1], options.get("cohort"), options.get("res")
    try:
        files = _files(*asked)
        if all(_is_fetched(path) for path in (files.image, files.mask) if path):
            return files
    except UsageError:
        if not download:
            raise
    if download:
        _download(*asked)
    files = _files(*asked)
    for path in (files.image, files.mask):
        if path and not _is_fetched(path):
            raise UsageError(f"{path}: has not been downloaded yet. Let `learnreg register --download` fetch it")
    return files
