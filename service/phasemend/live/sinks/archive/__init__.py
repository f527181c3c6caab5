"""The RINEX archive.

The event loop only hands each epoch to another process (`sink.py`, `link.py`). That process (`keeper.py`)
appends to each station's journal every two seconds (`ledger.py`, `journal.py`). In a second thread it turns
full journals into compressed pieces of the period's file (`packer.py`, `period.py`), so that little is left
to do when all the stations' periods end at once.
"""

from phasemend.live.sinks.archive.sink import ArchiveSink

SINK = ArchiveSink
