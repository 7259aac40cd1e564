"""Patch-wise prediction of LDDMM momentum (Yang 2017, ch. 5 and 6)."""

from dataclasses import dataclass

from ...errors import UsageError
from ...options import option
from ..citations import YANG
from ..declaration import Method, NetworkSettings, Role


@dataclass(frozen=True, kw_only=True)
class TrainingSettings(NetworkSettings):
    """How a momentum model is trained. A field left at None follows the architecture.

    Each field is the flag of ``learnreg train momentum`` of the same name, which ``docs/training.md`` explains.
    """

    minutes: float = option(30.0, "Time to spend.")
    pairs: str = option("image", "Pair scans with each other, or with the template.", choices=("image", "atlas"))
    loss: str | None = option(
        None,
        "Copy LDDMM's momenta, score the shot result, or both in turn.",
        choices=("both", "targets", "deformation"),
    )
    labels: bool = option(True, "Let the scans' labels steer the training.")
    anatomy: bool = option(False, "Also learn to recognise the labelled regions, and register by them.")
    segmenter: str | None = option(None, "Register by this segmenter's labels too.", model=("bundled",))
    start: str | None = option(None, "Train this model further.", model=("bundled",))
    cross_contrast: bool = option(False, "Show the network each subject's T2 scan, with targets from its T1.")
    architecture: str = option("compact", "The network.", choices=("compact", "thesis"))
    output: str = option("momentum", "What it predicts.", choices=("momentum", "velocity", "displacement"))
    passes: int | None = option(None, "The prediction and its corrections, at 4 mm.")
    width: int | None = option(None, "Channels in the first layer.")
    stride: int | None = option(None, "Voxels between patches.")
    prune: bool = option(True, "Skip background patches.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output != "momentum" and self.chosen_loss != "targets":
            raise UsageError(f"a model that predicts {self.output} can be trained on targets only")
        if self.anatomy and (not self.labels or self.architecture != "compact" or self.chosen_loss != "deformation"):
            raise UsageError("the anatomy network needs labels, the compact architecture and the loss `deformation`")
        if self.segmenter and (self.anatomy or self.architecture != "compact" or self.chosen_loss != "deformation"):
            raise UsageError("a segmenter needs the compact architecture, the loss `deformation`, and no `anatomy`")

    @property
    def chosen_loss(self) -> str:
        if (self.anatomy or self.segmenter) and self.loss is None:
            return "deformation"
        return self.loss or ("both" if (self.architecture, self.output) == ("compact", "momentum") else "targets")


METHOD = Method(
    kind="momentum",
    summary="Train the patch network that predicts LDDMM momentum.",
    citation=YANG,
    roles={
        "anatomy": Role(
            build="learnreg_dist.methods.anatomy.own_network:EmbeddingRecogniser",
            sentence="A segmentation network gave each voxel of the scan and of the template an embedding of its"
            " probable region. The difference of these was an input of the prediction, and a term in the cost of Demons"
            " and LDDMM.",
            seconds=0.8,
        ),
        "init": Role(
            build=f"{__name__}.prediction:MomentumInitialiser",
            sentence="A convolutional network (model {model}) predicted the deformation patch by patch, following Yang"
            " {cite}.",
            seconds=0.7,
            stochastic=True,
        ),
    },
    config=f"{__name__}.config:MomentumConfig",
    loader=f"{__name__}.networks:load",
    settings=TrainingSettings,
    trainer=f"{__name__}.training:MomentumTrainer",
    precision="float16",
    usage="--init {}",
)
