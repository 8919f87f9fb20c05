"""What every cross-validated estimator does with its folds."""

import copy
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import sklearn
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from proxkit._core.arrays import Array
from proxkit._core.checks import check_unmasked
from proxkit._core.progress import progress_bar
from proxkit._core.result import held_failures, warn
from proxkit.estimators._estimator import Estimator
from proxkit.estimators._parallel import in_order

T = TypeVar("T")


class HasFolds(Estimator):
    """An estimator with the parameters `cv` and `n_jobs`, whose `fit` takes `groups`."""

    cv: Any

    # The splitter asks for it, so the user need not.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def get_metadata_routing(self) -> Any:
        """Return the router that passes metadata from `fit` on to the splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # An iterator of folds would be used up by a look at it.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        return router.add(splitter=splitter, method_mapping=mapping)

    def _split_options(self, groups: Any, sample_weight: Any, params: dict[str, Any]) -> Any:
        """Return the keyword arguments of the splitter's `split`."""
        options = {} if groups is None else {"groups": check_unmasked(groups, "groups")}
        if sklearn.get_config()["enable_metadata_routing"]:
            weights = {} if sample_weight is None else {"sample_weight": sample_weight}
            return options | process_routing(self, "fit", **weights, **params).splitter.split
        if params:
            raise TypeError(
                f"fit() got the unexpected arguments {sorted(params)}; metadata for the splitter "
                "needs sklearn.set_config(enable_metadata_routing=True)"
            )
        return options

    def _for_workers(self) -> Self:
        """Return a copy without `cv`, which may be an iterator that cannot be pickled."""
        other = copy.copy(self)
        other.cv = None
        return other

    def _run(
        self,
        folds: Sequence[Callable[[], Any]],
        last: Callable[[], Any] | None = None,
        in_process: bool = False,
    ) -> Generator[Any, None, None]:
        """Yield each fold's result, and then that of any `last` task on all the rows.

        `n_jobs` tasks run at a time, and go on while the caller uses a result.
        """
        tasks = [*folds] if last is None else [*folds, last]
        outcomes = in_order(
            [partial(_with_failures, task) for task in tasks], self.n_jobs, in_process
        )
        with progress_bar(self._shows_progress(), "folds", len(folds)) as bar, closing(outcomes):
            for task, (result, failures) in zip(tasks, outcomes, strict=True):
                where = "On all the rows" if task is last else "In a cross-validation fold"
                for failure in failures:
                    warn(f"{where}: {failure}")
                bar.advance(int(task is not last))
                yield result


def _with_failures(task: Callable[[], T]) -> tuple[T, list[str]]:
    # A worker's warnings would be lost.
    with held_failures() as failures:
        return task(), failures


def mean_and_standard_error(errors: Array) -> tuple[Array, Array]:
    """Summarise over the folds, which are on the last axis."""
    with np.errstate(invalid="ignore", over="ignore"):  # A wild prediction has infinite error.
        return errors.mean(axis=-1), errors.std(axis=-1) / np.sqrt(max(errors.shape[-1] - 1, 1))
