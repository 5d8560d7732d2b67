"""From a sheet to tidy tables: one time column, and a column of cells for each wanted name."""
