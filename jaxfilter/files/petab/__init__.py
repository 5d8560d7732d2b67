"""PEtab problems, versions 1 and 2.

`tables` opens the files and `statement` says what they state, in one form for both versions.
`plan` works out each experiment's values as formulas, and `functions` turns those into JAX.

The petab package supplies the format's schemas, and is given no text: its readers fetch URLs, and
pass formulas from SBML to SymPy, which evaluates them as Python.
"""
