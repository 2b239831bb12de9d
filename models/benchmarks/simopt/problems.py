"""SimOpt's problems, with what a user knows of each and its best known decision."""

import cvxpy as cp

from models.benchmarks.simopt.restrictions import Capacity, Descending
from models.benchmarks.simopt.task import Task

SAN_BEST = (1.036, 1.927, 1.73, 1.138, 2.061, 1.551, 1.313, 1.514, 1.582, 1.562, 1.223, 1.514,
            1.277)  # fmt: skip
HOTEL_ROOMS, HOTEL_PRODUCTS = 100, 56
HOTEL_BEST_LIMITS = {27: 3, 37: 0, 45: 0}  # three discounted stays; the rest are best left open

TASKS = {
    task.name: task
    for task in (
        # The median of the demand.
        Task("CNTNEWS-1", 1000, (0.1878,), replications=20000, resolution=1e-4),
        # Any fraction of a unit can be sold as a whole one, so the profit is a sawtooth.
        Task("DYNAMNEWS-1", 1000, (2 + 1e-9,) * 10, replications=300, resolution=0.002),
        Task("IRONORECONT-1", 1000, (97.8, 98.5, 100.1), replications=1000, resolution=0.01),
        # The parameters behind the observations.
        Task("PARAMESTI-1", 1000, (2, 5), replications=20000, resolution=1e-4),
        Task(
            "SAN-1",
            10000,
            SAN_BEST,
            replications=4000,
            resolution=5e-4,
            nonneg=True,
            known_cost=lambda x: cp.sum(cp.inv_pos(x)),
        ),
        Task("SSCONT-1", 1000, (608, 109), replications=2000, resolution=0.005, nonneg=True),
        Task(
            "CONTAM-2",
            10000,
            (0, 0.6685, 0.7383, 0.7427, 0.7423),
            replications=40000,
            resolution=0.003,
            nonneg=True,
            known_cost=cp.sum,
            constraint=lambda under_control: under_control >= 0.8,
            shadow_price=2.05,
        ),
        Task(
            "FACSIZE-1",
            10000,
            (191.6, 190.7, 194.7),
            replications=40000,
            resolution=0.004,
            nonneg=True,
            known_cost=cp.sum,
            constraint=lambda stockout: stockout <= 0.05,
            shadow_price=1180,
        ),
        Task(
            "AMUSEMENTPARK-1",
            100,
            (14, 14, 14, 14, 130, 134, 30),
            replications=100,
            resolution=0.01,
            nonneg=True,
            integers=tuple(range(7)),
            restriction=Capacity(sizes=(1,) * 7, total=350),
        ),
        # The only cheaper decision than the start that is feasible. The shadow price is the most
        # that any of the 32 decisions saves for each unit of its miss.
        Task(
            "CONTAM-1",
            10000,
            (0, 1, 1, 1, 1),
            replications=4000,
            resolution=0.01,
            nonneg=True,
            known_cost=cp.sum,
            constraint=lambda under_control: under_control >= 0.8,
            shadow_price=5,
            integers=tuple(range(5)),
        ),
        Task(
            "DUALSOURCING-1",
            1000,
            (49, 115),
            replications=200,
            resolution=0.002,
            nonneg=True,
            integers=(0, 1),
            search_upper=(100, 160),  # twice the start
        ),
        # DASSO lists every value of each half of the decisions, so it can take only this problem.
        Task(
            "EXAMPLE-2",
            1000,
            (1, 2, 3, 4),
            replications=1000,
            resolution=0.01,
            integers=tuple(range(4)),
            further_solvers=("dasso",),
        ),
        Task(
            "HOTEL-1",
            100,
            tuple(HOTEL_BEST_LIMITS.get(j, HOTEL_ROOMS) for j in range(HOTEL_PRODUCTS)),
            replications=100,
            resolution=0.005,
            nonneg=True,
            integers=tuple(range(HOTEL_PRODUCTS)),
        ),
        Task(
            "IRONORE-1",
            1000,
            (98.4, 5136, 98, 100),
            replications=1000,
            resolution=0.01,
            integers=(1,),
            search_upper=(200, 10000, 200, 200),  # the highest price, and the store's capacity
        ),
        # In simoptlib 1.2.4 the first period reserves the whole stock, and so sells nothing.
        Task(
            "RMITD-1",
            10000,
            (70, 17, 0),
            replications=40000,
            resolution=0.002,
            known_cost=lambda x: -80 * x[0],
            simulates_cost=True,
            integers=(0, 1, 2),
            restriction=Descending(),
            search_upper=(200, 200, 200),  # as in SimOpt's random search
        ),
        Task(
            "TABLEALLOCATION-1",
            1000,
            (3, 4, 3, 5),
            replications=4000,
            resolution=0.02,
            nonneg=True,
            integers=tuple(range(4)),
            restriction=Capacity(sizes=(2, 4, 6, 8), total=80),
            search_upper=(40, 20, 13, 10),  # the most tables of each size that fit
        ),
    )
}
