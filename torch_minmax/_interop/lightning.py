"""What the package knows about the internals of Lightning, which it never imports."""

from collections.abc import Callable

from .._types import Closure
from . import callers

_AMP_PLUGINS = "plugins.precision.amp"


def wants_to_clip(scalers: str, is_unscaled: Callable[[object, object], bool]) -> bool:
    """Return True if the caller is Lightning's AMP plugin, and it is going to clip gradients.

    The plugin refuses to clip for an optimizer that removes the loss scale itself. Told that ours
    does not, it removes the scale first, which is just as good.

    Args:
        scalers: the module of torch's scalers. If one of them is the nearer caller, it is asking.
        is_unscaled: tells whether a scaler has already unscaled an optimizer's gradients.
    """
    caller = callers.find(scalers, _AMP_PLUGINS)
    if caller is None or caller.module == scalers:
        return False
    scaler = getattr(caller.variables["self"], "scaler", None)
    if scaler is None or caller.function == "unscale_gradients":
        return True
    if caller.function == "clip_gradients":
        return is_unscaled(scaler, caller.variables.get("optimizer"))
    trainer = getattr(caller.variables.get("model"), "_trainer", None)
    return bool(getattr(trainer, "gradient_clip_val", None))


def refuse_accumulation(closure: Closure, needs_one_batch: bool = False) -> None:
    """Raise if Lightning accumulates gradients, since its closure repeats only the last batch."""
    trainer = getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)
    if getattr(trainer, "accumulate_grad_batches", 1) > 1:
        remedy = (
            "extrapolation() after a first pass over the batches and step() after a second"
            if needs_one_batch
            else "step() after each accumulated gradient; or use a one-stage method such as "
            "OptimisticAdam"
        )
        raise RuntimeError(
            "with accumulate_grad_batches > 1, Lightning's closure would give the later stages one "
            f"batch's share of the gradient. Use manual optimization, and call {remedy}"
        )
