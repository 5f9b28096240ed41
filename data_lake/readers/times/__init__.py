"""From a sheet's columns of times to the span of each row, in UTC."""
