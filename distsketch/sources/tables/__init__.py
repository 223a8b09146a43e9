"""Delta and Iceberg: their libraries name the files of a snapshot, and our shards read them."""
