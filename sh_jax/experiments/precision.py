"""Which precision a workdir's networks are trained in, so that two never mix unawares."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from sh_jax.errors import InputError

AUTO = "auto"
PRECISIONS = ("float32", "bfloat16")
# Workdirs of format 1 left the precision to JAX, whose default depends on the platform. On a GPU
# it also depends on the model (TensorFloat-32 from Ampere on), so no setting repeats it.
_JAX_DEFAULTS = {"CPU": "float32", "TPU": "bfloat16"}
_GPU_DEFAULT = "the GPU's default"


def of_format_1(hardware: Iterable[str]) -> list[str]:
    """The precisions that JAX chose on machines such as "TPU v5 lite, 1 TPU device(s)"."""
    platforms = (description.split()[-2] for description in hardware)
    return list(dict.fromkeys(_JAX_DEFAULTS.get(name, _GPU_DEFAULT) for name in platforms))


def choose(asked: str, used: Sequence[str], workdir: Path) -> str:
    """The precision to go on in, when the config says `asked` and the results so far `used`."""
    repeatable = [name for name in used if name in PRECISIONS]
    chosen = asked
    if asked == AUTO:
        chosen = repeatable[-1] if repeatable else PRECISIONS[0]
    if repeatable and chosen not in repeatable:
        raise InputError(
            f"{workdir} was run with precision={repeatable[-1]}, not {chosen}. "
            "Restore it, or use another workdir."
        )
    others = [name for name in used if name != chosen]
    if others:
        warnings.warn(
            f"{workdir} holds networks that may have been trained in {' or '.join(others)} "
            f"precision, and goes on in {chosen}. Use another workdir to keep them apart.",
            stacklevel=2,
        )
    return chosen
