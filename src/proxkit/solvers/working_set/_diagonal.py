"""The diagonal of the model's Hessian, and its blocks within groups, which sweeps need."""

import math

from proxkit._core.native.kernels import linked
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import product_of
from proxkit.solvers.working_set._model import Model


@linked
def complete_blocks(model: Model) -> bool:
    """Fill in H's diagonal, and its blocks within groups, for the entries that are new to it.

    Returns whether the diagonal is within the range of single precision.
    """
    new, is_in_range = model.size - model.known, True
    work = 0.0 if model.uses_gram else model.sweep_cost * new / model.size
    fork_join(model.team, parts_for(model.team, work), _complete_share, model)
    for value in model.diagonal[model.known : model.size]:
        is_in_range &= value == 0 or abs(math.log(value)) < tuning.SINGLE_RANGE
    model.known = model.size
    return is_in_range


@linked
def _complete_share(part: int, parts: int, model: Model) -> None:
    diagonal, starts, known_blocks = model.diagonal, model.starts, model.block_count
    is_same_in_all_tasks = not model.uses_gram and model.curvature.loss.is_quadratic
    while known_blocks and starts[known_blocks] > model.known:
        known_blocks -= 1
    start, stop = share_of(model.block_count - known_blocks, part, parts)
    own = starts[known_blocks + start]
    for b in range(known_blocks + start, known_blocks + stop):
        first, end = starts[b], starts[b + 1]
        for e in range(first, end):
            if is_same_in_all_tasks and e > own and model.features[e] == model.features[e - 1]:
                diagonal[e] = diagonal[e - 1]
            else:
                diagonal[e] = product_of(model, e, e)
        if model.penalty.is_grouped:
            _complete_group(model, first, end, tuning.OVER_RELAXATION if end - first > 1 else 1.0)


@linked
def _complete_group(model: Model, first: int, end: int, relaxation: float) -> None:
    """Bound the block by Gershgorin's theorem on the correlations, which no scaling changes.

    Across tasks it is zero, or for the softmax at most as large as it is within them.
    """
    within, majorant, tasks = model.within_group, model.majorant, model.penalty.tasks
    for e in range(first, end):
        majorant[e] = model.diagonal[e]
        if len(within):
            within[e, e - first] = model.diagonal[e] / relaxation
        for f in range(e - tasks, first - 1, -tasks):
            product = product_of(model, e, f)
            ratio = math.sqrt(model.diagonal[e] / model.diagonal[f])
            if product != 0:
                majorant[e] += abs(product) * ratio
                majorant[f] += abs(product) / ratio
            if len(within):
                within[e, f - first] = within[f, e - first] = product / relaxation
    for e in range(first, end):
        majorant[e] *= (1 + model.is_softmax) / relaxation
