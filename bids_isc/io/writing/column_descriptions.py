"""What the columns of the group level's tables hold, for their sidecars."""

from __future__ import annotations

from collections.abc import Iterable

_COORDINATE = "The {} coordinate in mm, in the data's space."
_VOXEL_INDEX = "The voxel's index along the {} axis of the image, from 0."

_IN_ANY_TABLE = {
    "participant_id": "The participant.",
    "participant_1": "The first participant of the pair.",
    "participant_2": "The second participant of the pair.",
    "session": "The run's session.",
    "task": "The run's task.",
    "acquisition": "The run's acq label.",
    "direction": "The run's dir label.",
    "run": "The run's number.",
    "origin": "'fitted' if the offset was fitted to the data, which the report and the methods text then say.",
    "index": "The region's number in the atlas.",
    "name": "The region's name.",
    "other_name": "The region at the edge's other end.",
    "network": "The network.",
    "other_network": "The network at the other end of the edges.",
    "label": "The anatomical label, from AAL3 in volumes; n/a if there is none, or no atlas fits the space.",
    "cluster": "The cluster's number, from the largest.",
    "size": "The number of voxels or vertices.",
    "volume_mm3": "The volume in cubic millimetres.",
    "area_mm2": "The area in square millimetres.",
    "structure": "The hemisphere or subcortical structure.",
    "vertex": "The vertex's number in its hemisphere, from 0.",
    **{axis: _COORDINATE.format(axis) for axis in "xyz"},
    "r": "The correlation that the table's description names.",
    "r_corrected": "The correlation, disattenuated for noise.",
    "segment": "The segment's number, from 1. Segments are the stretches of stimulus that were joined.",
    "trial_type": "The segment's trial type in the events file.",
    "stim_file": "The segment's stimulus in the events file.",
    "time": "Seconds since the stimulus began.",
    "event": "The event that the time points were averaged over.",
    "lag": "The lag in seconds. Positive is late.",
    "window": "The window's number, from 1.",
    "onset": "The start of the window, in seconds since the stimulus began.",
    "duration": "The length of the window in seconds.",
    "measure": "Whether the row holds ISC, ISFC or connectivity within participants (fc).",
    "score": "The column of the rating.",
    "isfc": "The value for ISFC.",
    "fc": "The value for functional connectivity within participants.",
    "isfc_sd": "The standard deviation over random splits, for ISFC.",
    "fc_sd": "The standard deviation over random splits, for connectivity within participants.",
}

_BY_SUFFIX = {
    "runs": {
        "name": "The participant, run or file.",
        "condition": "The condition that it was left out of; n/a for all.",
        "reason": "Why it was not used.",
    },
    "files": {
        "Subj": "The participant.",
        "Subj1": "The first participant of the pair.",
        "Subj2": "The second participant of the pair.",
        "InputFile": "The map, relative to this table's folder.",
    },
    "forecast": {
        "level": "The strength of ISC that the row is about, among the locations that were picked.",
        "pairwise": "Pairwise ISC.",
        "loo": "The leave-one-out ISC that this amounts to in a group of this size.",
        "splithalf": "The split-half ISC that this amounts to in a group of this size.",
        "snr": "The variance of the shared response over that of the rest.",
        "reliability": "The reliability of this group's mean response.",
        "reliability_doubled": "The reliability with twice as many participants.",
        "participants_needed": "The participants that a reliability of 0.8 would take.",
    },
    "locations": {
        "row": "The row and column of the matrix, from 0.",
        "i": _VOXEL_INDEX.format("first"),
        "j": _VOXEL_INDEX.format("second"),
        "k": _VOXEL_INDEX.format("third"),
        "isc": "The location's ISC.",
    },
    "networks": {"effect": "The mean difference in ISFC."},
    "peaks": {
        "kind": "Whether the series is that of a region, a component or a cluster.",
        "name": "The series's name.",
        "stimulus_time": "The peak's time minus the delay of the response, in seconds.",
        "height": "The series's value at the peak.",
    },
    "stats": {
        "accuracy": "The share of trials that were classified correctly.",
        "sd": "The standard deviation of the accuracy over participants.",
        "chance": "The accuracy of guessing.",
        "trials": "The number of trials.",
        "k": "The number of networks.",
        "dice": "The mean Dice overlap of the matched networks.",
        "lowest_dice": "The Dice overlap of the network that agrees least.",
        "group_size": "The number of participants in each of the two groups.",
    },
    "timeseries": {
        "n": "The number of participants who are not censored.",
        "odd": "The delay in seconds, as fitted for the first, third and further odd participants.",
        "even": "The delay in seconds, as fitted for the even participants.",
    },
}

_NAMED_BY_THE_DATA = {
    "timeseries": "The series of {}; the table's description says what it holds.",
    "participants": "The participant's value in the region {}; the table's description says what it is.",
    "pairs": "The pair's value in the region {}; the table's description says what it is.",
    "lags": "The ISC of {} at each lag.",
    "relmat": "The value between the row and {}; the table's description says what it holds.",
}
"""In these tables, further columns are named after regions, scores, events or components."""


def describe_columns(names: Iterable[str], suffix: str) -> dict[str, dict[str, str]]:
    """Return the sidecar's entry of each column whose meaning is the same in all tables with this suffix."""
    names = list(names)
    known = _IN_ANY_TABLE | _BY_SUFFIX.get(suffix, {})
    if suffix == "relmat":
        known = {names[0]: "The row's name."}
    elif suffix in ("participants", "pairs"):  # A region may be called like a column of other tables.
        known = {name: text for name, text in known.items() if name.startswith("participant_")}
    texts = {}
    for name in names:
        if name in known:
            texts[name] = known[name]
        elif suffix in _NAMED_BY_THE_DATA:
            texts[name] = _NAMED_BY_THE_DATA[suffix].format(name)
    return {name: {"Description": text} for name, text in texts.items()}
