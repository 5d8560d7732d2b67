"""The most probable trajectory over a window of nodes, within the bounds on its states.

`gauss_newton` linearises the model, `active_set` finds the bounds that hold the linear problem,
and `riccati` solves that problem in one sweep forwards and one back. Arrays have nodes on the
first axis and runs on the last.
"""
