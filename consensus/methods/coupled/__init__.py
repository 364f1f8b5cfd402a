"""The methods in the forms that take a coupling. Their x is one column with all the variables here."""
