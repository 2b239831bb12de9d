"""Test problems with known answers. `CASES` maps each name to a constructor."""

from collections.abc import Callable

from models.benchmarks.cases import domains, held_out, landscapes, operations, outcomes, standard
from models.benchmarks.cases.base import Case, Model
from models.benchmarks.cases.unseen import UNSEEN

STANDARD: dict[str, Callable[[], Case]] = {
    "pricing": standard.Pricing,
    "facility": standard.Facility,
    "spam": standard.Spam,
    "linear_pricing": standard.LinearPricing,
    "network": standard.Network,
    "spread": standard.Spread,
}
FURTHER: dict[str, Callable[[], Case]] = {
    "tickets": outcomes.Tickets,
    "offers": outcomes.Offers,
    "floods": outcomes.Floods,
    "reactor": outcomes.Reactor,
    "bakery": outcomes.Bakery,
    "spares": outcomes.Spares,
    "catalogue": landscapes.Catalogue,
    "queues": landscapes.Queues,
    "launch": landscapes.Launch,
    "campaign": landscapes.Campaign,
    "kiosk": landscapes.Kiosk,
    "channels": domains.Channels,
    "alignment": domains.Alignment,
    "portfolio": domains.Portfolio,
    "pricing_cents": domains.PricingInCents,
    "staffing": operations.Staffing,
    "tolls": operations.Tolls,
    "dosing": operations.Dosing,
    "reserves": operations.Reserves,
    "power": operations.Power,
    "fishery": operations.Fishery,
}
HELD_OUT: dict[str, Callable[[], Case]] = {
    "maize": held_out.Maize,
    "moulding": held_out.Moulding,
    "caching": held_out.Caching,
    "vaccination": held_out.Vaccination,
    "wakes": held_out.Wakes,
    "radio": held_out.Radio,
}
CASES = STANDARD | FURTHER | HELD_OUT | UNSEEN

__all__ = ["CASES", "FURTHER", "HELD_OUT", "STANDARD", "UNSEEN", "Case", "Model"]
