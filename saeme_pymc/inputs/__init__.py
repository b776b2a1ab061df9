"""Files, tables and formulas in; checked arrays out."""
