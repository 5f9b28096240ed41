"""Which methods solve which model."""

from importlib.util import find_spec

from flexclear.models.market.results import MethodError

# The first of each is its default.
METHODS = {
    "embedded": ("interface", "gdp", "combinations"),
    "exogenous": ("direct", "benders"),
    "sequential": ("direct",),
    "common": ("direct",),
}
MODELS = tuple(METHODS)


def resolve_method(model: str, method: str | None) -> str:
    if model not in METHODS:
        raise MethodError(f'There is no model "{model}". Choose one of: {", ".join(MODELS)}.')
    if method is None:
        return METHODS[model][0]
    if method not in METHODS[model]:
        raise MethodError(f'The method "{method}" does not solve the {model} model. Use {" or ".join(METHODS[model])}.')
    if method == "gdp" and find_spec("pyscipopt") is None:
        raise MethodError("The gdp method needs SCIP. Install it with: pip install pyscipopt (flexclear's scip extra).")
    return method
