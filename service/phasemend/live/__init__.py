"""The service. Start reading at `service.py`.

    sources/ → pipeline.py (one per station) → outputs.py → mqtt/ and caster.py

A `Fleet` holds the pipelines of one process, and `workers/` runs several fleets. The `Service` tells them
which stations to run (`config*.py`, `roster.py`) and serves their numbers (`http.py`).
"""
