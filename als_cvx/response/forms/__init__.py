"""The forms that an outcome's mean may take. They compete by their evidence."""

from als_cvx.response.forms import polynomial
from als_cvx.response.forms.base import Form

FORMS: list[Form] = [
    *polynomial.FORMS,
]
