"""SBML models. `reader` gives a `Network` of formulas, and `functions` makes that a `Model`."""
