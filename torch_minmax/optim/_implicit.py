"""What the clairvoyant methods share: their stages, and the state of Anderson's inner loop."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import _checks as checks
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
    if (history := group.get("history", 0)) == 0:
        return 0
    most = group["inner_steps"] - 1
    return int(most if history is None else min(history, most))


class Implicit(Scheme):
    """Solves z⁺ = M(z, F(z⁺), P) over several stages, where P holds each coordinate's step size.

    The state of Anderson's loop is kept in the entry of the first parameter that has a gradient.
    """

    def _lasting_keys(self) -> tuple[str, ...]:
        """Name the state that one iteration hands to the next. An abandoned one restores it."""
        return (STORED_KEYS["probe_step"],) if pairs_of(self.param_groups[0]) else ()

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
        if lasting := self._lasting_keys():
            self._check_rates(sweep)
            if stage == 0:
                params = self._initialised_parameters()
                sweep.rollback.remember(params, self.state, ("saved", *lasting))
        if not pairs_of(shared):
            before = [] if tol is None else [p.clone() for p in self._initialised_parameters()]
            self._plain_stage(sweep)
            return (tol is not None and self._record_distance(stage, before, tol)) or not left
        self._warn_of_a_missing_player(sweep)
        if stage or all(is_elementwise(active.prox) for active in sweep.groups):
            return self._accelerated_stage(sweep, left, tol)
        with sweep.rollback.guard_buffers(self._written_at_first_stage(), self.state):
            return self._accelerated_stage(sweep, left, tol)

    def _check_rates(self, sweep: Sweep) -> None:
        """Refuse what the constructor refuses, since the options can be assigned later."""
        for active in sweep.groups:
            checks.hyperparameters(
                {"lr": active.group["lr"]}, ["lr"], f" of group {active.position}"
            )
            if active.operands.statistics:
                self._check_group(active.group)

    def _written_at_first_stage(self) -> list[Tensor]:
        """Return the state that a first stage changes before its prox can raise."""
        entries = self.state.values()
        written = [entry[key] for entry in entries for key in (ANCHOR, FIELD) if key in entry]
        return written + [entry["vectors"][:VECTORS] for entry in entries if "vectors" in entry]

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

    def _warn_of_a_missing_player(self, sweep: Sweep) -> None:
        if anchor_sync.saw_other_player(self) or all(g["maximize"] for g in self.param_groups):
            sweep.warn_once(
                "players",
                f"{self._method.name} solves one equation for all players, but another player "
                "seems to have an optimizer of its own, and then it can diverge; give one "
                "optimizer a parameter group for each player, unless the problems are unrelated",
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
        super()._replace_state(groups, new_state)


def _stored(loop: LoopState) -> Entry:
    return {key: getattr(loop, name) for name, key in STORED_KEYS.items()}


def _fixed_rate(group: Group, like: Tensor) -> Scalar:
    """Return a copy of the rate, so that a schedule cannot change the equation in mid-iteration."""
    rate = setting(group, "lr", like.device)
    return rate.clone() if isinstance(rate, Tensor) else rate
