"""Results laid out for people to read, and as one self-contained web page."""
