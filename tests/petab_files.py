"""Writes small SBML models and PEtab problems for the tests."""

import libsbml
import yaml

_MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'


def math(formula):
    """MathML from libSBML's infix notation, or as it is if it is MathML already."""
    if str(formula).startswith("<"):
        return f"<math {_MATHML}>{formula}</math>"
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("\n")[2]


def _tag(name, inside="", **attributes):
    pairs = (f'{k}="{str(v).lower() if isinstance(v, bool) else v}"' for k, v in attributes.items())
    return f"<{name} {' '.join(pairs)}>{inside}</{name}>\n"


def _list(name, items):
    return _tag(f"listOf{name}", "".join(items)) if (items := list(items)) else ""


def reaction(reactants, products, rate, local=None, reversible=False, **attributes):
    """Each side gives a stoichiometry by species, or `(id, stoichiometry)`."""

    def side(name, entries):
        def reference(species, count):
            named = {"id": count[0]} if isinstance(count, tuple) else {}
            count = count[1] if named else count
            parts = {"species": species, "stoichiometry": count, "constant": True}
            return _tag("speciesReference", **parts, **named)

        return _list(name, (reference(*entry) for entry in entries.items()))

    own = (_tag("localParameter", id=name, value=value) for name, value in (local or {}).items())
    law = _tag("kineticLaw", math(rate) + _list("LocalParameters", own)) if rate else ""
    inside = side("Reactants", reactants) + side("Products", products) + law
    return inside, {"reversible": reversible} | attributes


def event(when, sets, *, priority=None, delay=None, initially=True, persistent=True, held=True):
    inside = _tag("trigger", math(when), initialValue=initially, persistent=persistent)
    inside += "" if priority is None else _tag("priority", math(priority))
    inside += "" if delay is None else _tag("delay", math(delay))
    changes = (_tag("eventAssignment", math(f), variable=name) for name, f in sets.items())
    return _tag("event", inside + _list("EventAssignments", changes), useValuesFromTriggerTime=held)


def sbml(
    *,
    species=None,
    compartments=None,
    parameters=None,
    functions=None,
    initial=None,
    rules=None,
    rates=None,
    algebraic=(),
    reactions=None,
    events=(),
    version=2,
    model=None,
    root="",
):
    """A species is its initial concentration, or a dictionary of attributes."""

    def one_species(name, given):
        given = given if isinstance(given, dict) else {"initialConcentration": given}
        flags = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), False)
        return _tag("species", id=name, **{"compartment": "cell"} | flags | given)

    def parameter(name, value):
        return _tag(
            "parameter", id=name, constant=False, **{} if value is None else {"value": value}
        )

    def each(tag, key, formulas):
        return [_tag(tag, math(f), **{key: name}) for name, f in (formulas or {}).items()]

    sizes = (compartments or {"cell": 1}).items()
    all_rules = each("assignmentRule", "variable", rules) + each("rateRule", "variable", rates)
    steps = (_tag("reaction", r[0], id=name, **r[1]) for name, r in (reactions or {}).items())
    parts = [
        _list("FunctionDefinitions", each("functionDefinition", "id", functions)),
        _list(
            "Compartments", (_tag("compartment", id=n, size=v, constant=False) for n, v in sizes)
        ),
        _list("Species", (one_species(*entry) for entry in (species or {}).items())),
        _list("Parameters", (parameter(*entry) for entry in (parameters or {}).items())),
        _list("InitialAssignments", each("initialAssignment", "symbol", initial)),
        _list("Rules", all_rules + [_tag("algebraicRule", math(f)) for f in algebraic]),
        _list("Reactions", steps),
        _list("Events", events),
    ]
    space = f"http://www.sbml.org/sbml/level3/version{version}/core"
    body = _tag("model", "".join(parts), id="test", **model or {})
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="{space}" level="3" '
        f'version="{version}" {root}>\n{body}</sbml>'
    )


def write_problem(folder, model, version=2, document=None, **tables):
    """Each table is text with `|` between its cells."""
    (folder / "model.xml").write_text(model)
    for kind, text in tables.items():
        lines = ("\t".join(map(str.strip, line.split(" | "))) for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("\n".join(lines).replace("~", "") + "\n")
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
    if version == 1:
        own = {"parameter_file": files.pop("parameter_files")[0]}
        own["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        own = files | {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    path = folder / "problem.yaml"
    path.write_text(yaml.safe_dump({"format_version": version} | own | (document or {})))
    return path
