"""A Griffe extension that shows the doctests under `Example:` as code in the reference."""

import re
from typing import Any

import griffe


class ExampleSections(griffe.Extension):
    """Griffe finds doctests only under `Examples:`, and would show `>>>` as nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Rename the section before the docstring is parsed."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
