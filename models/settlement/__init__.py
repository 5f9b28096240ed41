"""After clearing: who pays whom, and the state that the grid was really in."""
