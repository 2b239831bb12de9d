"""The default method: ALS on one posterior, which also says where to draw."""

from als_cvx.methods.auto.method import Auto

__all__ = ["Auto"]
