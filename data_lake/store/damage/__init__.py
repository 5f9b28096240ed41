"""Files of the lake that are damaged or lost: how they are noticed, what the operator is told, and the way on."""
