"""A Griffe extension that gives each parameter its own default and type in the API's tables.

Where a docstring describes several parameters together, Griffe gives them all the first one's.
"""

from typing import Any

from griffe import Class, DocstringSectionParameters, Extension, Function, Object


class OwnDefaults(Extension):
    def on_object(self, *, obj: Object, **_: Any) -> None:
        if not isinstance(obj, Function | Class) or obj.docstring is None:
            return
        signature = obj.parameters
        for section in obj.docstring.parsed:
            if not isinstance(section, DocstringSectionParameters):
                continue
            for described in section.value:
                if described.name not in signature:
                    continue
                own = signature[described.name]
                described.value = own.default
                if any(described.annotation is other.annotation for other in signature):
                    described.annotation = own.annotation
