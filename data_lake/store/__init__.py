"""The lake on disk: inputs, results and the views over them."""
