"""What this package's runs hold, and their results as its own types."""

from ._description import RUN_FORMAT, Description, Document, Kind, Source, Tiles, plain
from ._events import (
    COMPUTED,
    Event,
    FrameLabels,
    Stream,
    Value,
    calibration_event,
    describe_field,
    model_event,
    pupil_phase,
    survey_events,
    wavefront_event,
)
from ._findings import Diagnosis, diagnosis_in
from ._frames import (
    LOST,
    FrameTable,
    frame_matrix,
    frame_table,
    gain_setting,
    has_frames,
    has_substacks,
    has_volume,
    repeated_fields,
    substacks,
)
from ._reading import (
    describe,
    describe_start,
    descriptions,
    fields,
    find_run,
    holds,
    length,
    loss,
    numbers,
    own_keys,
    read_event,
    title,
    wavefront_rows,
    with_sources,
)
from ._results import (
    calibration_in,
    calibration_of,
    find_calibration,
    fingerprint,
    model_in,
    model_source,
    model_stream,
    read_interface,
    read_model,
    stored_fit,
    survey_of,
    survey_rows,
    survey_stack,
)
from ._volume import Stitcher, read_volume

__all__ = ["find_calibration", "read_interface", "read_model", "read_volume"]
