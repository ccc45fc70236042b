"""The optimisation loop that every learner shares."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from hazefield.model.errors import ConvergenceError

# Called with the steps done and the steps planned.
Progress = Callable[[int, int], None]
WARM_UP_STEPS = 5


@dataclass
class Curve:
    """Losses at each check of the validation readings."""

    step: list[int] = field(default_factory=list)
    training: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    best_step: int = 0


def warm_cosine(steps: int) -> Callable[[int], float]:
    """A factor on the learning rate: a short linear rise, times a cosine that falls from 1 to 0.02."""
    return lambda step: min(1.0, (step + 1) / WARM_UP_STEPS) * (0.02 + 0.49 * (1 + math.cos(math.pi * step / steps)))


def minimise(
    module: nn.Module,
    optimiser: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    validate: Callable[[], float] | None,
    *,
    steps: int,
    check_every: int,
    patience: int,
    slack: float = 0.0,
    stop_on_plateau: bool = False,
    settled_by: int = 0,
    schedule: Callable[[int], float] = lambda step: 1.0,
    progress: Progress | None = None,
) -> Curve:
    """Leave `module` at its best check, stopping after `patience` checks without a new best.

    A later check that is within the share `slack` of the best counts as the best, since more training is the safer
    bet where the difference is noise. With `stop_on_plateau` such a check is kept, but only a new low renews the
    patience. Checks before the step `settled_by` are recorded, but judge nothing. Without `validate`, all steps
    are taken and the last one stands.
    """
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, schedule)
    curve = Curve()
    best = math.inf
    best_state = None
    checks_since_best = 0
    recent: list[Tensor] = []
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        value = loss()
        if not value.isfinite():
            raise ConvergenceError(f"the fit diverged at step {step}: its loss is not finite")
        value.backward()
        optimiser.step()
        scheduler.step()
        recent.append(value.detach())
        if progress:
            progress(step, steps)
        if step % check_every and step < steps:
            continue
        curve.step.append(step)
        curve.training.append(float(torch.stack(recent).mean()))
        recent = []
        if validate is not None:
            with torch.no_grad():
                curve.validation.append(validate())
        if validate is None or step < settled_by:
            curve.best_step = step
            continue
        is_lowest = best_state is None or curve.validation[-1] < best
        is_kept = is_lowest or curve.validation[-1] < best + slack * abs(best)
        if is_kept:
            best = min(best, curve.validation[-1])
            best_state = copy.deepcopy(module.state_dict())
            curve.best_step = step
        if is_lowest or (is_kept and not stop_on_plateau):
            checks_since_best = 0
        else:
            checks_since_best += 1
            if checks_since_best >= patience:
                break
    if best_state is not None:
        module.load_state_dict(best_state)
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise ConvergenceError("the fit diverged: its parameters are not finite")
    return curve
