"""The problem that users solve."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.arrays import dense
from als_cvx.compiled import CompiledModel
from als_cvx.errors import OptionError, suggestion, within_memory
from als_cvx.methods.interface import Method
from als_cvx.modeling.atoms import checked_parts
from als_cvx.modeling.copying import keep_creation_order, reserve_ids
from als_cvx.modeling.model import Model, parameters_of
from als_cvx.options import Options, checked, seed_or_entropy
from als_cvx.results.result import Evaluation, Result
from als_cvx.results.shadow_prices import assign_duals
from als_cvx.runs.evaluation import evaluate
from als_cvx.runs.executors import Workers
from als_cvx.runs.monitor import Callback
from als_cvx.runs.paused import PausedRun
from als_cvx.runs.run import Path, Run
from als_cvx.storage import archive
from als_cvx.storage.journal import Journal, Progress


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
        self._constraints = checked_parts("Problem", objective, constraints)
        self._objective = objective
        self.result: Result | None = None
        self.run: Run | None = None
        self._spare: tuple[list[Any], CompiledModel] | None = None

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self._constraints)

    @property
    def value(self) -> float | None:
        """The objective's estimated value at the last solve's decision."""
        return None if self.result is None else self.result.value

    @property
    def status(self) -> str | None:
        return None if self.result is None else self.result.status

    def __getstate__(self) -> dict[str, Any]:
        """What is copied or pickled."""
        return vars(self) | {"_spare": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        reserve_ids(self._parts())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        copied = memo[id(self)] = object.__new__(type(self))
        vars(copied).update(deepcopy(self.__getstate__(), memo))
        keep_creation_order(self._parts(), copied._parts())
        return copied

    def __str__(self) -> str:
        if not self._constraints:
            return str(self._objective)
        listed = "\n           ".join(map(str, self._constraints))
        return f"{self._objective}\nsubject to {listed}"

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
            last = self.run if given.get("budget") == 0 else None
            run = self._start(given, replayable=checkpoint is not None)
            if last is not None and last._journal.options.budget is not None:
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
            return evaluate(self._compile(), draws, seed_or_entropy(seed), context, workers)

    def _parts(self) -> list[Any]:
        return [self._objective, *self._constraints]

    def _wake(self, run: Run, paused: PausedRun) -> None:
        """Replays a copied run, at the Parameter values that it began with."""
        parameters = parameters_of(self._parts())
        present = [parameter.value for parameter in parameters]
        try:
            for parameter, value in zip(parameters, paused.parameters, strict=True):
                parameter.save_value(np.array(value))
            Run.__init__(run, self._compile(), paused.journal, self, paused.progress)
        finally:
            for parameter, value in zip(parameters, present, strict=True):
                parameter.save_value(value)

    @within_memory
    def _compile(self) -> CompiledModel:
        return CompiledModel(Model(self._objective, self._constraints))

    def _reuse_or_compile(self) -> CompiledModel:
        """The last solve's, if that had a context and no Parameter has changed since."""
        spare, self._spare = self._spare, None
        if spare is not None and spare[0] == self._parameter_values():
            return spare[1]
        return self._compile()

    def _parameter_values(self) -> list[Any]:
        parameters = parameters_of(self._parts())
        return [None if p.value is None else dense(p.value).tolist() for p in parameters]

    def _start(self, given: dict[str, Any], replayable: bool) -> Run:
        # A replay begins with a new compilation, and retraces only a run that did so too.
        compiled = self._compile() if replayable else self._reuse_or_compile()
        return self._open(compiled, Journal(Options.for_new_run(given, compiled)))

    @within_memory
    def _resume(self, path: Path, given: dict[str, Any], recover: bool = False) -> Run:
        compiled = self._compile()
        journal, progress = archive.load(path, compiled, given, recover)
        saved = journal.options
        journal.options = saved.for_resuming(given, compiled, path)
        if journal.options.budget != saved.budget:
            progress = journal.reopen(progress)
        grown = (journal.options.budget or 0) > (saved.budget or 0)
        return self._open(compiled, journal, progress, grown)

    def _open(
        self,
        compiled: CompiledModel,
        journal: Journal,
        saved: Progress | None = None,
        grown: bool = False,
    ) -> Run:
        self.run, self.result = Run(compiled, journal, self, saved, grown), None
        return self.run

    def _publish(self, run: Run, compiled: CompiledModel, result: Result) -> None:
        self.result = result
        assign_duals(self._constraints, result._duals)
        finished = result.status in ("converged", "budget_spent")
        if finished and run._journal.options.context and run is self.run:
            self._spare = run._parameters, compiled


def _refuse_unknown(function: Callable[..., Any], unknown: Mapping[str, object]) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "unknown"]
    for name in unknown:
        hint = (
            " The solver's own options go in solver_options." if "solver_options" in known else ""
        )
        raise OptionError(
            f"{function.__name__}() has no option {name!r}. {suggestion(name, known)}{hint}"
        )
