"""Test problems with known answers. `CASES` maps each name to a constructor."""

from collections.abc import Callable

from models.benchmarks.cases import domains, held_out, landscapes, outcomes, standard
from models.benchmarks.cases.base import Case, Model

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
}
HELD_OUT: dict[str, Callable[[], Case]] = {
    "staffing": held_out.Staffing,
    "tolls": held_out.Tolls,
    "dosing": held_out.Dosing,
    "reserves": held_out.Reserves,
    "power": held_out.Power,
    "fishery": held_out.Fishery,
}
CASES = STANDARD | FURTHER | HELD_OUT

__all__ = ["CASES", "FURTHER", "HELD_OUT", "STANDARD", "Case", "Model"]
