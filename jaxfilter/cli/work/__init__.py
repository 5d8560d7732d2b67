"""What each command computes, and how it lays out the results."""
