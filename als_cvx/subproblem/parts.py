"""The model as cone forms, which is all that can be prepared before the first draw."""

from cvxpy.constraints import Equality

from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.held import HeldProduct
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import contains
from als_cvx.subproblem.blocks import Term
from als_cvx.subproblem.cones import cone_form
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.held_products import HeldProducts
from als_cvx.subproblem.products import Products
from als_cvx.subproblem.slack import Slack


class Parts:
    """The forms of the feasible set, the outer cost and each statistic, and their stand-ins."""

    def __init__(self, evaluator: Evaluator, feasible: FeasibleSet) -> None:
        model = evaluator.model
        self.feasible, self.dependent = feasible, model.dependent
        self.products = Products(evaluator)
        self.held, self.cost_products = HeldProducts(evaluator), model.cost_products
        self.decisions = Layout(model.plain(model.decisions))
        self.statistics = Layout(model.plain(term.atom for term in model.terms))
        self.misses = Layout(constraint.miss for constraint in model.random_constraints)
        self.equalities = model.random_entries(Equality)

        # An outcome that occurs only in products reaches the subproblem through them.
        used = {v.id for term in model.terms for c in term.constraints for v in c.variables()}
        self.uncertains = [u for u in model.outcomes if model.lifter.plain(u).id in used]
        self.outcomes = Layout(model.plain(self.uncertains))
        self.outcome_rows = model.outcomes.indices(self.uncertains)
        self.random = Layout([*self.outcomes, *self.products.layout])

        shared = [*self.decisions, *self.statistics]
        held = [v for product in model.cost_products for v in product.stand_ins]
        outer_inputs = [*shared, *held, *self.misses]  # in the order that the Program wires them
        outer = cone_form(model.cost_constraints, outer_inputs, model.cost, keep_unused=True)
        self.terms = []
        for term in model.terms:
            held = [v for product in term.held for v in product.stand_ins]
            inputs = {v.id: v for v in [*shared, *self.random, term.output, *held]}
            form = cone_form(term.constraints, list(inputs.values()))
            slack = Slack.needed_by(term, self.random, contains(term.atom, Recourse))
            self.terms.append(Term(term, form, slack))
        self.forms = [feasible.general, outer, *(term.form for term in self.terms)]
        self.cone_kinds = {cones.kind for form in self.forms for cones in form.cones}
        self.rows_per_scenario = sum(len(t.form.offset) + len(t.slack.entries) for t in self.terms)

    def slopes(self, scenarios: int) -> int:
        """The entries in the Program's matrices of slopes, which are dense Parameters."""
        each = self.products.layout.size * len(self.products.coordinates)
        shared = self.statistics.size * self.decisions.size
        shared += 2 * self.outcomes.size * len(self.dependent)  # of the mean and of the spread
        for term in self.terms:
            each += sum(map(self._drift_slopes, term.epigraph.held))
        return scenarios * each + shared + sum(map(self._drift_slopes, self.cost_products))

    def _drift_slopes(self, product: HeldProduct) -> int:
        return int(product.drift.size) * len(self.held.coordinates(product))
