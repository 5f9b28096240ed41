"""Everything that touches a user's files or the lake.

`config` reads market.toml, and `sources` gets the bytes that it names. `decoding`, `readers` and `grids` turn those
into the tables that `schemas` declares. `store` keeps inputs and results as Parquet, with DuckDB views over them.
"""
