"""From a source to sheets of cells. Nothing here knows what the columns mean."""
