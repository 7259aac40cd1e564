"""Networks that recognise regions: a momentum model's own, for T1 scans, and the segmenter, for any contrast."""

from dataclasses import dataclass

from ...errors import UsageError
from ...options import option
from ..citations import BILLOT
from ..declaration import Method, NetworkSettings, Role


@dataclass(frozen=True, kw_only=True)
class AnatomySettings(NetworkSettings):
    """How the segmenter is trained.

    Each field is the flag of ``learnreg train anatomy`` of the same name, which ``docs/training.md`` explains.
    """

    minutes: float = option(60.0, "Time to spend.")
    start: str | None = option(None, "Train this model further.", model=("bundled",))
    width: int | None = option(None, "Channels in the first layer.")
    depths: tuple[int, ...] | None = option(None, "Blocks at 4, 8, 16, 8 and 4 mm. With --start, blocks may be added.")
    box: int = option(48, "Side, in voxels of 2 mm, of the part of a head that a step learns from.")
    rate: float = option(1.0, "Multiplies the learning rate.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 16 <= self.box <= 96 or not 0 < self.rate <= 10:
            raise UsageError("the box must be from 16 to 96 voxels, and the rate above 0 and at most 10")


METHOD = Method(
    kind="anatomy",
    summary="Learn to name the regions of a head in any contrast, from T1 scans with MUSE labels.",
    citation=BILLOT,
    roles={
        "anatomy": Role(
            build=f"{__name__}.recogniser:SegmenterRecogniser",
            sentence="A segmentation network (model {model}), trained on real and synthetic contrasts {cite}, labelled"
            " the scan and the template. The labels checked the affine, and their embeddings were matched beside the"
            " images. For a scan of another contrast, the template was redrawn with that scan's tissue intensities.",
            seconds=1.3,
        )
    },
    config=f"{__name__}.config:SegmenterConfig",
    loader=f"{__name__}.segmenter:load",
    settings=AnatomySettings,
    trainer=f"{__name__}.training:AnatomyTrainer",
    precision="float16",
    usage="--anatomy {}",
)
