"""The posterior Cramér-Rao bound: expectations over simulated runs, and a Riccati equation."""
