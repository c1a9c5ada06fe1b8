"""A run file for tests to damage."""

import itertools

from mbws_bluesky.store import StoreWriter
from mbws_bluesky.store._run_files.records import FOOT, HEAD
from tests.store.helpers import Run, frame, write_frames


def spans(data):
    """Where each record of a whole file begins and ends."""
    ends = [0]
    while ends[-1] < len(data):
        body, arrays, _ = HEAD.unpack_from(data, ends[-1])
        ends.append(ends[-1] + HEAD.size + body + arrays + FOOT.size)
    return list(itertools.pairwise(ends))


class Victim:
    """A run of two streams, between two other runs, with a file that tests may harm."""

    def __init__(self, folder, finished=True):
        with StoreWriter(folder) as writer:
            self.others = [write_frames(writer, 2)]
            run = Run(writer, plan_name="victim")
            for substack in range(2):
                run.event("wavefront", pattern=frame(9 + substack, 20), depth=10.0 * substack)
                for number in (1, 2):
                    run.event(frame=frame(2 * substack + number, 20), substack=substack)
            if finished:
                run.stop()
            self.others.append(write_frames(writer, 2))
        self.folder, self.uid, self.documents = folder, run.uid, run.documents
        self.path = folder / f"{run.uid}.run"
        self.whole = self.path.read_bytes()
        self.spans = spans(self.whole)

    def flip(self, *records):
        data = bytearray(self.whole)
        for record in records:
            data[self.spans[record][0] + 30] ^= 4
        self.path.write_bytes(data)


# The places of the records in a Victim's file.
START, WAVEFRONTS, FIRST_WAVEFRONT, PRIMARY, FIRST_FRAME, SECOND_FRAME = range(6)
