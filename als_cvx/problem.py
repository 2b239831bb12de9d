"""The problem that users solve."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import cvxpy as cp

from als_cvx.errors import OptionError, suggestion, within_memory
from als_cvx.methods.interface import Method
from als_cvx.modeling.atoms import checked_parts
from als_cvx.options import Options, checked, seed_or_entropy
from als_cvx.results.result import Evaluation, Result
from als_cvx.runs.evaluation import evaluate
from als_cvx.runs.executors import Workers
from als_cvx.runs.monitor import Callback
from als_cvx.runs.run import Path, Run
from als_cvx.runs.workspace import Workspace
from als_cvx.storage import archive
from als_cvx.storage.journal import Journal


class Problem:
    """A DCP problem whose randomness moves with its decisions.

    Parameters
    ----------
    objective
        `cp.Minimize` or `cp.Maximize`, with each Uncertain inside `E` or `CVaR`.
    constraints
        DCP constraints, which may use `E`, `CVaR` and `Probability`.

    Attributes
    ----------
    result
        The `Result` of the last solve; None before one.
    run
        The last `Run`. After an error it still holds every draw, and `run.solve()` goes on.
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Sequence[cp.Constraint] = ()
    ) -> None:
        self._workspace = Workspace(objective, checked_parts("Problem", objective, constraints))
        self.run: Run | None = None

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._workspace.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self._workspace.constraints)

    @property
    def result(self) -> Result | None:
        return self._workspace.result

    @result.setter
    def result(self, result: Result | None) -> None:
        self._workspace.result = result

    @property
    def value(self) -> float | None:
        """The objective's estimated value at the last solve's decision."""
        return None if self.result is None else self.result.value

    @property
    def status(self) -> str | None:
        return None if self.result is None else self.result.status

    def __copy__(self) -> "Problem":
        """It shares the variables, but its solves leave this problem's result alone."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), _workspace=copy(self._workspace))
        return copied

    def __str__(self) -> str:
        if not self.constraints:
            return str(self.objective)
        listed = "\n           ".join(map(str, self.constraints))
        return f"{self.objective}\nsubject to {listed}"

    def solve(
        self,
        budget: int | None = None,
        *,
        seed: int | None = None,
        method: Method | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        starts: int | None = None,
        context: Any = None,
        executor: Any = None,
        checkpoint: Path | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        verbose: bool = False,
        **unknown: object,
    ) -> float:
        """Finds a decision, leaves it in the variables, and returns the objective's value.

        A variable that has a value starts from it.

        Parameters
        ----------
        budget
            The most draws to take from all sources together, those for the interval included.
            With 0 it decides again from the last run's draws, as after a Parameter has changed.
        seed
            The same seed gives the same answer. By default it is new each time.
        method
            `Auto()`, the default, or `Classic(...)`.
        solver, solver_options
            The cvxpy solver of the subproblem, Clarabel by default, and its options.
        starts
            How many starting points to try within the budget. By default `Auto` decides.
        context
            The features to decide for, where a `Data` source has context. With a `Live` source,
            this names the features that its batches may come with, and gives their defaults.
        executor
            A `concurrent.futures.Executor` or a Dask `Client` to run the simulator on.
        checkpoint
            A file to save to after each batch, and to continue from if it exists.
        time_limit
            Seconds after which to stop with the best decision so far.
        callback
            Called with each new entry of the history. If it returns True, the solve stops.
        verbose
            Shows a progress bar.
        """
        _refuse_unknown(self.solve, unknown)
        given = checked(
            budget=budget,
            seed=seed,
            method=method,
            solver=solver,
            solver_options=solver_options,
            starts=starts,
            context=context,
        )
        if checkpoint is not None and not archive.is_blank(archive.as_path(checkpoint)):
            run = self._resume(checkpoint, given)
        else:
            journal = self._workspace.journal
            drew = journal is not None and journal.options.budget is not None
            last = self.run if drew and given.get("budget") == 0 else None
            run = self._start(given, replayable=checkpoint is not None)
            if last is not None:
                run.add(last)
        return run.solve(
            executor=executor,
            checkpoint=checkpoint,
            time_limit=time_limit,
            callback=callback,
            verbose=verbose,
        )

    def start(
        self,
        budget: int | None = None,
        *,
        seed: int | None = None,
        method: Method | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        starts: int | None = None,
        context: Any = None,
        **unknown: object,
    ) -> Run:
        """Begins a run that you drive with `ask` and `tell`. The options are those of `solve`."""
        _refuse_unknown(self.start, unknown)
        given = checked(
            budget=budget,
            seed=seed,
            method=method,
            solver=solver,
            solver_options=solver_options,
            starts=starts,
            context=context,
        )
        return self._start(given, replayable=True)

    def resume(
        self,
        path: Path,
        *,
        budget: int | None = None,
        method: Method | None = None,
        recover: bool = False,
    ) -> Run:
        """Continues a saved run of this model.

        A larger `budget` extends it. `method` is needed only if it held your own function or
        estimator, which a file cannot keep. With `recover`, a file that is cut short opens at
        its last whole save, and a warning says what was lost.
        """
        return self._resume(path, checked(budget=budget, method=method), recover)

    @within_memory
    def evaluate(
        self,
        draws: int | None = 1000,
        seed: int | None = None,
        *,
        context: Any = None,
        executor: Any = None,
        **unknown: object,
    ) -> Evaluation:
        """Estimates the objective at the variables' values: `.value`, and a 95% `.interval`."""
        _refuse_unknown(self.evaluate, unknown)
        with Workers(executor) as workers:
            compiled = self._workspace.compile()
            return evaluate(compiled, draws, seed_or_entropy(seed), context, workers)

    def _start(self, given: dict[str, Any], replayable: bool) -> Run:
        workspace = self._workspace
        # A replay begins with a new compilation, and retraces only a run that did so too.
        compiled = workspace.compile() if replayable else workspace.reuse_or_compile()
        self.run = Run(workspace, compiled, Journal(Options.for_new_run(given, compiled)))
        return self.run

    @within_memory
    def _resume(self, path: Path, given: dict[str, Any], recover: bool = False) -> Run:
        compiled = self._workspace.compile()
        journal, progress = archive.load(path, compiled, given, recover)
        saved = journal.options
        journal.options = saved.for_resuming(given, compiled, path)
        if grown := journal.options.budget != saved.budget:  # a smaller one was refused
            progress = journal.reopen(progress)
        self.run = Run(self._workspace, compiled, journal, progress, grown)
        return self.run


def _refuse_unknown(function: Callable[..., Any], unknown: Mapping[str, object]) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "unknown"]
    for name in unknown:
        hint = (
            " The solver's own options go in solver_options." if "solver_options" in known else ""
        )
        raise OptionError(
            f"{function.__name__}() has no option {name!r}. {suggestion(name, known)}{hint}"
        )
