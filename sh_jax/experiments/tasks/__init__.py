"""The tasks by name. Each built-in one is a module of this package that defines a `TASK`."""

from sh_jax.experiments import user_code
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.registry import Registry
from sh_jax.experiments.runner import Context, Runner
from sh_jax.experiments.tasks import angles, cost, kernel, knn, network, recall
from sh_jax.experiments.tasks.measured import Measure, MeasureRunner
from sh_jax.experiments.tasks.task import Task

BUILT_IN = {
    module.TASK.name: module.TASK for module in (network, knn, angles, recall, kernel, cost)
}
TASKS = Registry("task", ("hasher", "data", "key"), BUILT_IN)


def register_task(name: str, measure: Measure, *, replace: bool = False) -> None:
    """Lets `name` stand in `config.tasks`.

    Args:
        name: a letter or a digit, then any more of those and of `_ . + -`.
        measure: `measure(hasher, data, key) -> {metric: scalar}`, a pure function that runs under
            `jit` and `vmap`, once for each repetition. `hasher` is a `Hasher` whose call applies
            the cell's phi. `data.train` and `data.test` are (rows, dim) float32, and
            `data.train_labels` and `data.test_labels` are (rows,) int32 or None.
        replace: whether to take the name from another function without a warning.
    """
    TASKS.add(name, measure, replace)


def task_named(name: str) -> Task:
    """A built-in task, or else a user's, which need only be registered in order to be run."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    return Task(name, _registered_runner)


def _registered_runner(context: Context, cell: Cell) -> Runner:
    measure = TASKS.registered[cell.task]
    with user_code.blamed(TASKS.kind, cell.task, measure):  # A runner begins by tracing it.
        return MeasureRunner(context, cell, measure)
