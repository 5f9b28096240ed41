"""The window in Pyomo, as the paper writes it: the specification, of which tso/ and dso/ are the fast form."""
