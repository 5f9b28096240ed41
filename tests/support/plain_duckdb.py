import duckdb


def plain_duckdb(lake):
    """A connection to the lake's views that owes nothing to flexclear but its views.sql."""
    connection = duckdb.connect()
    connection.execute("SET TimeZone = 'Europe/Berlin'")
    connection.execute("SET VARIABLE lake = ?", [str(lake.path)])
    return connection.execute((lake.path / "views.sql").read_text())
