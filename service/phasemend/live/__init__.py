"""The service. Start reading at `service.py`.

    sources/ → pipeline.py (one per station) → sinks/

A `Fleet` holds the pipelines of one process, and `process/` runs several fleets. The `Service` tells them
which stations to run (`config/`, `station_list.py`). `monitor/` watches them and serves their numbers.
"""
