"""Data frames whose columns are a result's keys."""

from pathlib import Path

import pytest

import pflow_jax as pf

pytest.importorskip("pandas")

RELEASED = Path(__file__).parents[1] / "released"


def stored(name):
    return pf.load_result(RELEASED / "format-2" / name)


def test_a_list_has_a_row_for_each_entry():
    result = stored("reliability")
    frame = result.to_frame("buses")
    assert " ".join(frame) == "id lolp lolp_stderr epns_mw epns_mw_stderr eens_mwh eens_mwh_stderr"
    assert frame.id.tolist() == [bus.id for bus in result.buses]
    assert list(zip(frame.lolp, frame.lolp_stderr, strict=True)) == [bus.lolp for bus in result.buses]


def test_nested_keys_are_dotted_and_nested_lists_are_tables_of_their_own():
    result = stored("risk-cross-entropy")
    events, drivers = result.to_frame("events"), result.to_frame("events.drivers")
    assert events["diagnostics.hits"].tolist() == [event.diagnostics.hits for event in result.events]
    assert not {"drivers", "convergence", "histogram"} & {column.partition(".")[0] for column in events}
    assert drivers[["event", "name", "in_event_stderr"]].values.tolist() == [
        [event.name, driver.name, driver.in_event.stderr]
        for event in result.events
        for driver in event.drivers
    ]
    assert result.to_frame("drivers").equals(drivers)
    samples = [count for event in result.events for count in event.convergence.samples]
    assert result.to_frame("events.convergence").samples.tolist() == samples
    output = stored("distribution")
    assert output.to_frame("outputs")["quantiles.0.5"][0] == output.outputs[0].quantiles[0.5].value


def test_the_indices_are_one_row_and_one_that_is_unknown_keeps_its_columns():
    result = pf.load_result(RELEASED / "format-1" / "ranking")
    (row,) = result.to_frame("indices").itertuples()
    assert (row.lolp, row.lolp_stderr) == result.indices.lolp
    assert result.indices.lold_h is None
    assert result.to_frame("indices")[["lold_h", "lold_h_stderr"]].isna().all(axis=None)


def test_a_sweep_has_a_row_for_each_point():
    result = stored("sweep-reliability")
    frame, points = result.to_frame("sweep"), result.sweep.points
    (key,) = points[0].values
    assert frame[key].tolist() == [point.values[key] for point in points]
    assert frame.lolp_stderr.tolist() == [point.indices.lolp.stderr for point in points]
    assert frame.equals(result.to_frame("sweep.points"))


def test_an_empty_list_has_its_columns():
    frame = pf.load_result(RELEASED / "format-1" / "adequacy").to_frame("added_units")
    assert frame.empty and {"name", "lole_h", "lole_h_stderr"} <= set(frame)


def test_a_wrong_name_is_told_the_right_ones():
    with pytest.raises(pf.InputError, match=r"no table 'bus'; did you mean buses\? choose from indices, "):
        stored("reliability").to_frame("bus")


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*/result.json")), ids=lambda path: path.parent.name)
def test_every_name_on_offer_gives_a_frame_of_plain_cells(path):
    result = pf.load_result(path)
    with pytest.raises(pf.InputError) as refusal:
        result.to_frame("")
    for name in str(refusal.value).partition("choose from ")[2].split(", "):
        frame = result.to_frame(name)
        assert len(frame.columns) and frame.columns.is_unique
        assert all(
            isinstance(cell, str | int | float | list | None) for cell in frame.astype(object).values.flat
        )
