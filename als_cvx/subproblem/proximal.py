"""Takes one proximal step: loads the cached problem, solves it, and retries if it must."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array, Mask, magnitudes
from als_cvx.errors import SolveError
from als_cvx.modeling.atoms import EventStatistic
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.held import HeldProduct
from als_cvx.subproblem.blocks import Block
from als_cvx.subproblem.centring import Origins, cancelling, centred, flat, is_far
from als_cvx.subproblem.discrete_choice import discrete_choice
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.held_products import sizing_form
from als_cvx.subproblem.parts import Parts
from als_cvx.subproblem.program import Linearisation, Program
from als_cvx.subproblem.scaling import TOLERATED_DRIFT, balance
from als_cvx.subproblem.slack import FIRST_PENALTY, raised_penalty
from als_cvx.subproblem.solvers import FAILED, PROVED, REUSING, SOLVED, Solver, able_solvers
from als_cvx.task.interface import NoStep, Step
from als_cvx.task.local_model import LocalModel

ALPHA_FACTORS = (1, 10, 1000)  # tried in turn: a larger alpha gives a shorter, easier step
FEW_SCENARIOS = 16
NO_ROOM = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
TROUBLED_SHARE = 0.1  # of the steps
NEAR_ZERO = 1e-8  # of a decision's size
SMALL_MOVE = 1e-2  # of a decision: an input's size is at least its change over such a move


class Subproblem:
    """The paper's equation 8. It compiles at the first step, when the outcomes' sizes are known.

    It compiles again only for more scenarios than it has room for, or if sizes move by
    orders of magnitude.
    """

    def __init__(self, evaluator: Evaluator, feasible: FeasibleSet) -> None:
        self.evaluator, self.feasible, self.model = evaluator, feasible, evaluator.model
        self.solver = Solver()
        self._integer_solver: Solver | None = None
        self.varying = False
        self.program: Program | None = None
        self._factor_sizes: dict[HeldProduct, Array] = {}  # that `program` was scaled for
        self.steps = self.failed_steps = 0  # in this run; and those that took a second attempt

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.evaluator, self.feasible)

    @property
    def scenarios(self) -> int:
        """As many as it is compiled for, or a few if it is not."""
        return FEW_SCENARIOS if self.program is None else self.program.count

    def configure(self, solver: Solver, varying: bool) -> None:
        """Readies it for a run. With `varying`, the spread has a slope too."""
        solver.check(self.parts.cone_kinds)
        self._integer_solver = None
        if self.feasible.lattice.discrete.any() and solver.takes_integers:
            # It makes the discrete choices. The many convex steps between are quicker without it.
            self._integer_solver, solver = solver, Solver()
        if varying != self.varying:
            self.program = None
        if solver != self.solver and self.program is not None:
            self.program.problems.clear()  # a reused Clarabel would keep the earlier options
        self.solver, self.varying = solver, varying
        self.steps = self.failed_steps = 0

    @property
    def is_troubled(self) -> bool:
        """Whether the solver failed often enough to have held the run back."""
        return self.failed_steps > TROUBLED_SHARE * self.steps

    @property
    def rows_per_scenario(self) -> int:
        return self.parts.rows_per_scenario

    @property
    def in_products(self) -> Mask:
        moved = np.concatenate([self.parts.products.coordinates, *self.parts.held.all_coordinates])
        return np.isin(np.arange(self.model.decisions.size), moved)

    def slopes(self, scenarios: int) -> int:
        return self.parts.slopes(scenarios)

    def miss_prices(self) -> Array:
        assert self.program is not None
        return self.program.natural_prices

    def sizes(self) -> tuple[float, Array]:
        """The natural sizes of the cost and of each decision, as the model's terms suggest."""
        assert self.program is not None
        return self.program.cost_size, self.program.size

    def compile(self, decision: Array, local: LocalModel) -> None:
        self._prepare(decision, local)

    def step(
        self,
        decision: Array,
        local: LocalModel,
        alpha: Array | float,
        box: Array | None = None,
        relaxed: bool = False,
    ) -> Step:
        """The minimiser of the local model plus `sum(alpha * step**2) / 2`, within `box`.

        If `relaxed`, discrete decisions may lie between their values.
        """
        program, at = self._prepare(decision, local)
        program.load(at)
        for block in program.blocks:
            block.weigh(self.evaluator, at.decision, at.local)
        lattice, alpha = self.feasible.lattice, np.broadcast_to(alpha, decision.shape)
        whole = np.array([self.feasible.lower, self.feasible.upper])
        box = whole if box is None else np.clip(box, *whole)
        if relaxed or not lattice.discrete.any():
            return self._step_within(program, at, alpha, box, whole)

        box = np.sort(lattice.inward(box), axis=0)  # one between two values takes in both
        step = self._step_within(program, at, alpha, box, whole)
        nearest = lattice.nearest(step.decision)
        if lattice.allows(step.decision).all() and not self.feasible.breaks(nearest):
            return replace(step, decision=nearest)
        return self._discrete_step(program, at, alpha, box, whole, step.decision)

    def _discrete_step(
        self,
        program: Program,
        at: Linearisation,
        alpha: Array,
        box: Array,
        whole: Array,
        relaxed: Array,
    ) -> Step:
        """As `_step_within`, on the lattice. `relaxed` is the solution without that."""

        def solve() -> tuple[str, float]:
            status = self._solve(self.solver, program, at)
            return status, program.problem(self.solver.name).value

        feasible = self.feasible
        for within in (box, whole):
            chosen, complete = discrete_choice(
                program, at.decision, relaxed, alpha, within, solve, self._integer_solver
            )
            feasible.cut_short |= not complete
            point = feasible.project(relaxed[None])[0] if chosen is None else chosen
            pinned = (np.where(feasible.lattice.discrete, point, ends) for ends in (within, whole))
            try:
                return self._step_within(program, at, alpha, *pinned)
            except NoStep as reason:
                if reason.args[0] != cp.INFEASIBLE:  # which says nothing of other choices
                    raise
        if chosen is None and complete:
            raise NoStep(cp.INFEASIBLE)
        raise SolveError(
            "The search for whole numbers at which every Recourse has a solution neither found "
            "any, nor proved that there are none. Start from such a decision, or write what a "
            "Recourse demands of the decisions among the Problem's own constraints."
        )

    def _step_within(
        self, program: Program, at: Linearisation, alpha: Array, box: Array, whole: Array
    ) -> Step:
        """The convex problem's solution in `box`, or in the `whole` if that has none."""
        decision = at.decision
        tried: list[tuple[str, str]] = []
        for solver, shortening in self._attempts():
            program.restrain(decision, shortening * alpha, *box)
            status = self._solve(solver, program, at)
            if status in NO_ROOM and solver is not self.solver and (box != whole).any():
                box = whole  # no later attempt may come, and the box alone proves nothing
                program.restrain(decision, shortening * alpha, *box)
                status = self._solve(solver, program, at)
            if status == SOLVED:
                self.steps += 1
                if (self.solver.name, FAILED) in tried:
                    self.failed_steps += 1
                moved = decision + program.step.value * program.size
                # A solver's near-zero would later be taken for the decision's natural size.
                moved[np.abs(moved) <= NEAR_ZERO * program.size] = 0
                moved = np.clip(moved, *box)
                value = self.model.sign * program.cost()
                return Step(
                    moved, value, program.missed(), program.multipliers(), program.gradient()
                )
            if status in NO_ROOM:
                box = whole  # a recourse problem may demand a longer step than the box allows
            tried.append((solver.name, status))
            if status in PROVED and solver is not self.solver:
                raise NoStep(status)
        raise SolveError(
            f"The subproblem failed at {self.model.decisions.describe(decision)}, with "
            f"{', '.join(dict(tried))} and with shorter steps. The variables hold the last good "
            "decision. Look for constants of very different sizes, or loosen solver_options."
        )

    def _attempts(self) -> Iterator[tuple[Solver, float]]:
        yield from ((self.solver, shortening) for shortening in ALPHA_FACTORS)
        others = set(able_solvers(self.parts.cone_kinds)) - {self.solver.name}
        yield from ((Solver(name), 1) for name in (cp.CLARABEL, cp.SCS) if name in others)

    def _solve(self, solver: Solver, program: Program, at: Linearisation) -> str:
        """Solves, raising the penalties on slack until none is too low."""
        guarded = [block for block in program.blocks if len(block.term.slack.entries)]
        while True:
            status = solver.solve(program.problem(solver.name), REUSING)
            before = [block.penalty.value for block in guarded]
            for block in guarded:
                if status == SOLVED:
                    block.penalty.value = self._penalty_needed(block, program, at)
                elif status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
                    block.penalty.value = raised_penalty(block.penalty.value)
            if before == [block.penalty.value for block in guarded]:
                return status

    def _prepare(self, decision: Array, local: LocalModel) -> tuple[Program, Linearisation]:
        arrays = local.outcomes, local.noise, local.mean_slope, local.spread_slope, local.weights
        if not all(np.isfinite(array).all() for array in arrays):
            raise SolveError(
                f"The estimated outcomes or slopes are not finite at "
                f"{self.model.decisions.describe(decision)}. Check the estimator, and look for "
                "outcomes so large that their squares overflow."
            )
        if not self.varying and local.spread_slope.any():  # the program has no place for it
            local = replace(local, spread_slope=np.zeros_like(local.spread_slope))
        local = self.parts.held.where_defined(decision, local.with_unit_noise())
        unit = self.feasible.units(decision)
        local, values, slopes = self.parts.products.linearise(decision, local, unit)
        holds = self.parts.held.linearise(decision, local, unit)
        at = Linearisation(decision, local, values, slopes, holds)
        count, program = len(local.weights), self.program
        if program is None:
            program = self._compile(at, unit, count)
        elif count > program.count:  # doubling keeps a growing count to few compilations
            program = self._compile(at, unit, max(count, 2 * program.count))
        elif self._drifted(program, at, unit):
            program = self._compile(at, unit, program.count)
        self.program = program
        if count < program.count:
            # Repeat scenarios to fill the program. With zero weights instead, the spare
            # scenarios' variables would be undetermined.
            rows = np.arange(program.count) % count
            holds = {product: held.select(rows) for product, held in holds.items()}
            at = Linearisation(decision, local.select(rows), values[rows], slopes[rows], holds)
        return program, at

    def _random(self, at: Linearisation, move: Array) -> tuple[Array, Array]:
        """The random inputs, a row a scenario, and the most that a `move` could change them."""
        rows = self.parts.outcome_rows
        outcomes = (np.abs(at.local.mean_slope) @ move)[rows]
        products = np.abs(at.product_slopes) @ move[self.parts.products.coordinates]
        changes = np.hstack([np.tile(outcomes, (len(products), 1)), products])
        return np.hstack([at.local.outcomes[:, rows], at.products]), changes

    def _origins(self, at: Linearisation, unit: Array) -> Origins:
        parts = self.parts
        random, changes = self._random(at, unit)
        proposed: dict[int, Array] = {}
        for layout, level, variation in (
            (parts.decisions, at.decision, unit),
            (parts.random, random.mean(axis=0), random.std(axis=0) + changes.mean(axis=0)),
        ):
            origin = np.where(is_far(level, variation), level, 0.0)
            proposed |= {v.id: origin[layout[v]] for v in layout}
        return cancelling(parts.forms, proposed)

    def _magnitudes(self, at: Linearisation, unit: Array, origins: Origins) -> dict[int, Array]:
        """The size of each random input. A slope gives one to an input that passes through 0."""
        parts = self.parts
        by_unit = (at.decision == 0) | is_far(at.decision, unit)
        move = SMALL_MOVE * np.where(by_unit, unit, np.abs(at.decision))
        random, changes = self._random(at, move)
        random = np.abs(random - flat(origins, parts.random)) + changes
        return {v.id: magnitudes(random[:, parts.random[v]]) for v in parts.random}

    def _drifted(self, program: Program, at: Linearisation, unit: Array) -> bool:
        """Whether sizes have moved too far from those that `program` was scaled for."""
        seen = self._magnitudes(at, unit, program.origins)
        ratios = [(size / program.sizes[key]).max() for key, size in seen.items() if size.any()]
        ratios += [(at.held[key].size / size).max() for key, size in self._factor_sizes.items()]
        largest = max([*ratios, *np.abs(at.decision) / self._compiled_at])
        smallest = min(ratios, default=1)
        return bool(largest > TOLERATED_DRIFT or smallest < TOLERATED_DRIFT**-2)

    def _compile(self, at: Linearisation, unit: Array, count: int) -> Program:
        parts, origins = self.parts, self._origins(at, unit)
        known = self._magnitudes(at, unit, origins) | {
            self.model.lifter.plain(term.atom).id: np.ones(1)
            for term in self.model.terms
            if isinstance(term.atom, EventStatistic)
        }
        guess = np.maximum(unit, np.abs(at.decision - flat(origins, parts.decisions)))
        guessed = {v.id: guess[parts.decisions[v]] for v in parts.decisions}
        self._factor_sizes = {product: held.size for product, held in at.held.items()}
        forms = [centred(form, origins) for form in parts.forms]
        sizing = [sizing_form(product, size) for product, size in self._factor_sizes.items()]
        scaled = balance(forms + sizing, known, guessed)
        scaled = replace(scaled, forms=scaled.forms[: len(forms)])
        self._compiled_at = np.maximum(unit, np.abs(at.decision))
        program = Program(parts, scaled, origins, count, self.varying)
        for block in program.blocks:
            block.penalty.value = FIRST_PENALTY
        return program

    def _penalty_needed(self, block: Block, program: Program, at: Linearisation) -> float:
        parts, epigraph = self.parts, block.term.epigraph
        step = program.step.value * program.size
        outcomes = at.local.after(step)
        products = at.products + at.product_slopes @ step[parts.products.coordinates]
        size, origin = program.sizes_of(parts.random), flat(program.origins, parts.random)

        def true_cost(scaled_inputs: Array) -> Array:
            sample = self.evaluator.sample(at.decision + step, outcomes, at.local.weights)
            for variable in parts.random:
                meaning = self.model.lifter.meaning[variable.id]
                sample.known[id(meaning)] = parts.random.part(
                    origin + scaled_inputs * size, variable
                )
            parts.held.impose(sample, at.held, step, epigraph.held)
            costs = sample.rows(block.atom.args[0])
            return epigraph.sense * costs / program.sizes[epigraph.output.id]

        inputs = (np.hstack([outcomes[:, parts.outcome_rows], products]) - origin) / size
        charged = epigraph.sense * block.costs.value
        penalty = float(block.penalty.value)
        return block.term.slack.penalty_needed(
            penalty, inputs, block.used.value, charged, true_cost
        )
