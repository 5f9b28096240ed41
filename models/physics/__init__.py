"""The state of a grid under given injections, its limits, and their linearisation."""
