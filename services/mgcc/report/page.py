"""Pages from the package's templates. Every value is escaped unless it is markup."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from mgcc.report.tables import label_of, shown


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mgcc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(label=label_of, shown=shown)
    return environment


def render(template: str, **values: Any) -> str:
    """A whole page."""
    return _environment().get_template(template).render(values)
