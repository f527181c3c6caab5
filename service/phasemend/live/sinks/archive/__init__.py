"""The RINEX archive.

In the service, each station's `outlet` turns its epochs into journal entries, and its `dispatcher` dates them
and says when a period has ended. The `link` hands those `messages` to another `process`, so that no disk can
delay an epoch. There the `writer` appends them to each period's `journal`, and the `packer` turns the
journals of a period into `observations` and `navigation` files.

The `manifest` lists what was published, and only that is ever replaced or deleted.
"""

from phasemend.live.sinks.archive.sink import ArchiveSink

SINK = ArchiveSink
