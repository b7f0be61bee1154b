"""Each strategy of a comparison can be told from the others."""

from epictrl.plotting import style


def test_ten_series_have_ten_colours_and_ten_markers():
    assert len({style.colour(index) for index in range(10)}) == 10
    assert len({style.marker(index) for index in range(10)}) == 10
