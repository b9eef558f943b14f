"""What the clairvoyant methods share: their stages, and the state of Anderson's inner loop."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._engine import anchor_sync, checkpoint
from .._engine.method import ANCHOR
from .._engine.parameters import parameters_of
from .._engine.scheme import Scheme
from .._engine.sweep import Sweep
from .._interop.sharding import full_tensor, norm
from .._kernels.blocks import setting
from .._tensors import working_dtype
from .._types import Entry, Group, Scalar
from ..prox._base import is_elementwise
from ._flat import FlatParameters, real_numel
from ._inner_loop import NORMAL_ROW, STORED_KEYS, VECTORS, AndersonStep, LoopState

# The buffer in which a rule leaves F for Anderson's loop.
FIELD = "field"
_LOOP_KEYS = [*STORED_KEYS.values(), "rates"]


def pairs_of(group: Group) -> int:
    """Return the number of secant pairs to keep, which is 0 for the plain fixed-point loop."""
    history, most = group.get("history", 0), group["inner_steps"] - 1
    return int(most if history is None else min(history, most))


class Implicit(Scheme):
    """Solves z⁺ = M(z, F(z⁺), P) over several stages, where P holds each coordinate's step size.

    The state of Anderson's loop is kept in the entry of the first parameter that has a gradient.
    """

    # The state that one iteration hands to the next, and which an abandoned one must not change.
    _lasting_keys: ClassVar[tuple[str, ...]] = (STORED_KEYS["probe_step"],)

    def _plain_stage(self, sweep: Sweep) -> None:
        """Take one fixed-point step, wₘ = M(z, F(wₘ₋₁), P)."""
        raise NotImplementedError

    def _store_field(self, sweep: Sweep) -> None:
        """Write F into the buffer FIELD. At the first stage, also save the iterate."""
        raise NotImplementedError

    def _preconditioner(self, flat: FlatParameters, like: Tensor) -> Tensor:
        """Return P/η as a flat vector."""
        return torch.ones_like(like)

    def _limit_move(self, flat: FlatParameters, point: Tensor, rates: Sequence[Scalar]) -> Tensor:
        """Return the next point. A subclass may clamp its distance from the iterate, in place."""
        return point

    def _steps(self, flat: FlatParameters, like: Tensor) -> Tensor:
        """Return P as a flat vector."""
        steps = self._preconditioner(flat, like)
        for part, active in zip(flat.by_group(steps), flat.groups, strict=True):
            part.mul_(setting(active.group, "lr", like.device))
        return steps

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        shared = self.param_groups[0]
        left, tol = max(shared["inner_steps"] - stage - 1, 0), shared["tol"]
        if not sweep.groups:
            return bool(not left or (tol is not None and not sweep.skipped))
        if stage == 0:
            self._workspace.undo = {
                p: self._lasting_state(p) for p in self._initialised_parameters()
            }
        if pairs_of(shared):
            self._warn_of_a_missing_player()
            can_fail = stage == 0 and not all(is_elementwise(a.prox) for a in sweep.groups)
            with self._restoring_buffers() if can_fail else nullcontext():
                finished = self._accelerated_stage(sweep, left, tol)
        else:
            before = [] if tol is None else [p.clone() for p in self._initialised_parameters()]
            self._plain_stage(sweep)
            finished = (tol is not None and self._record_distance(stage, before, tol)) or not left
        if finished:
            self._workspace.undo = {}
        return finished

    @contextmanager
    def _restoring_buffers(self) -> Iterator[None]:
        """Undo a first stage whose prox raises. The secant pairs need no backup at that stage."""
        entries = [(entry, dict(entry)) for entry in self.state.values()]
        written = [entry[key] for entry, _ in entries for key in (ANCHOR, FIELD) if key in entry]
        written += [entry["vectors"][:VECTORS] for entry, _ in entries if "vectors" in entry]
        backups = [tensor.clone() for tensor in written]
        try:
            yield
        except BaseException:
            for tensor, backup in zip(written, backups, strict=True):
                tensor.copy_(backup)
            for entry, before in entries:
                entry.update(before)
            raise

    def _lasting_state(self, param: Tensor) -> Entry:
        entry = self.state.get(param, {})
        kept = {key: entry[key] for key in ("saved", *self._lasting_keys) if key in entry}
        return {
            key: each.clone() if isinstance(each, Tensor) else each for key, each in kept.items()
        }

    def _return_to_iterate(self) -> None:
        super()._return_to_iterate()
        undo, self._workspace.undo = self._workspace.undo, {}
        for param, values in undo.items():
            if not values:  # The parameter had no state before this iteration.
                self.state.pop(param, None)
            elif param in self.state:
                self.state[param].update(values)

    # The plain loop.

    def _initialised_parameters(self) -> list[Tensor]:
        return [param for param in parameters_of(self) if not is_lazy(param)]

    def _record_distance(self, stage: int, before: list[Tensor], tol: float) -> bool:
        """Record how far this fixed-point step moved, and return True if that is within `tol`."""
        params, progress = self._initialised_parameters(), self.param_groups[0]
        distance = norm(old.sub_(new) for old, new in zip(before, params, strict=True))
        first = progress["first_distance"] if stage else distance
        if stage and not distance <= progress["last_distance"]:
            rounding = 8 * max(torch.finfo(param.dtype).eps for param in params) * norm(params)
            if not distance <= rounding:
                warnings.warn(
                    f"{self._method.name}'s inner steps are growing: lr is too large for a "
                    "contraction (keep it under 1/L, or set history), or the closure is random "
                    "(see torch_minmax.repeatable)",
                    RuntimeWarning,
                    stacklevel=2,
                )
        self._record(first_distance=first, last_distance=distance)
        return bool(distance <= tol * first)

    # The accelerated loop.

    def _warn_of_a_missing_player(self) -> None:
        if "players" in self._workspace.warned:
            return
        if anchor_sync.saw_other_player(self) or all(g["maximize"] for g in self.param_groups):
            self._workspace.warned.add("players")
            warnings.warn(
                f"{self._method.name} solves one equation for all players, but another player "
                "seems to have an optimizer of its own, and then it can diverge; give one "
                "optimizer a parameter group for each player, unless the problems are unrelated",
                RuntimeWarning,
                stacklevel=2,
            )

    def _accelerated_stage(self, sweep: Sweep, left: int, tol: float | None) -> bool:
        goes_on = all(entry.get("saved") for active in sweep.groups for entry in active.entries)
        self._store_field(sweep)
        flat = FlatParameters(sweep.groups)
        point, entry = flat.vector(flat.params), flat.entries[0]
        held = entry.get("vectors")
        if held is None or held.shape != self._shape(len(point)):
            goes_on = False
            self._hold_loop(entry, point)
        entry["vectors"] = entry["vectors"].to(point)
        loop = LoopState(**{name: entry[key] for name, key in STORED_KEYS.items()})
        if not (goes_on and loop.gradients):
            entry["rates"] = tuple(_fixed_rate(active.group, point) for active in flat.groups)
            loop.restart(self._steps(flat, point).sqrt_())

        def prox(vector: Tensor, share: float) -> Tensor:
            return flat.prox(vector, [share * rate for rate in entry["rates"]])

        constrained = any(active.prox is not None for active in flat.groups)
        stage = AndersonStep(loop, flat.buffer(ANCHOR), prox if constrained else None)
        point, finished = stage.take(point, flat.buffer(FIELD), left, tol)
        flat.write(self._limit_move(flat, point, entry["rates"]))
        entry.update(_stored(loop))
        return finished

    def _shape(self, entries: int) -> tuple[int, int]:
        return VECTORS + 2 * pairs_of(self.param_groups[0]), entries

    def _hold_loop(self, holder: Entry, like: Tensor) -> None:
        for entry in self.state.values():
            if "vectors" in entry:
                for key in _LOOP_KEYS:
                    del entry[key]
        holder.update(_stored(LoopState(like.new_zeros(self._shape(len(like))))), rates=())

    def _fill_state(self) -> None:
        super()._fill_state()
        params = [param for param in self._initialised_parameters() if param.requires_grad]
        if params and pairs_of(self.param_groups[0]) and "vectors" not in self.state[params[0]]:
            dtype, size = working_dtype(params[0].dtype).to_real(), sum(map(real_numel, params))
            like = torch.empty(size, dtype=dtype, device=params[0].device)
            self._hold_loop(self.state[params[0]], like)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        others = {key: value for key, value in saved.items() if key != "vectors"}
        entry = super()._restored_entry(others, group, param, name)
        if any(key in saved for key in _LOOP_KEYS):
            checkpoint.check_keys(saved, _LOOP_KEYS, name)
            entry["vectors"] = full_tensor(saved["vectors"]).to(param.device, copy=True)
        return entry

    def _replace_state(self, groups: list[Group], new_state: dict[Tensor, Entry]) -> None:
        if (
            groups[0]["stage"]
            and pairs_of(groups[0])
            and any(e["saved"] for e in new_state.values())
        ):
            holder = next((entry for entry in new_state.values() if "vectors" in entry), {})
            checkpoint.check_keys(holder, _LOOP_KEYS, "the iteration in progress")
            if holder["vectors"][NORMAL_ROW].any() and all(g.get("prox") is None for g in groups):
                raise ValueError(
                    "state_dict was saved with a prox; callables are not stored, so build the "
                    "optimizer with the prox that it was saved with"
                )
        self._workspace.undo = {}
        super()._replace_state(groups, new_state)


def _stored(loop: LoopState) -> Entry:
    return {key: getattr(loop, name) for name, key in STORED_KEYS.items()}


def _fixed_rate(group: Group, like: Tensor) -> Scalar:
    """Return a copy of the rate, so that a schedule cannot change the equation in mid-iteration."""
    rate = setting(group, "lr", like.device)
    return rate.clone() if isinstance(rate, Tensor) else rate
