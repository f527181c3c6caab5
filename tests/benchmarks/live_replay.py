"""Runs commands in turn, and prints the CPU seconds of each. In one process, so that no start counts."""

import json
import sys
import time

from phasemend.cli import main

for words in json.loads(sys.argv[1]):
    began_s = time.process_time()
    assert main(words) == 0, words
    print(time.process_time() - began_s)
