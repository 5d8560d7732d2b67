"""What each command computes, and how it lays out what it found."""
