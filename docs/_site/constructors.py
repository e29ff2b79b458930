"""A Griffe extension that shows the constructors which Equinox generates from a class's fields."""

import griffe


def _default(field: griffe.Attribute) -> str | griffe.Expr | None:
    value = field.value
    if isinstance(value, griffe.ExprCall) and value.canonical_path == "equinox.field":
        return next((each.value for each in value.arguments if each.name == "default"), None)
    return value


class Constructors(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_) -> None:
        if "__init__" in cls.members or not cls.docstring or "Args:" not in cls.docstring.value:
            return
        kind = griffe.ParameterKind.positional_or_keyword
        fields = [
            griffe.Parameter(name, annotation=field.annotation, kind=kind, default=_default(field))
            for name, field in cls.attributes.items()
            if "property" not in field.labels
        ]
        parameters = griffe.Parameters(griffe.Parameter("self", kind=kind), *fields)
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
