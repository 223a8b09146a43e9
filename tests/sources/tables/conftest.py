from tests.stores import s3, s3_server, web, web_server  # noqa: F401 (fixtures)
