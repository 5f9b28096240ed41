from support.servers import serve, waits  # noqa: F401
