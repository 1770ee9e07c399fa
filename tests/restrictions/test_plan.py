import pmsvar as sv


def test_restrictions_print_a_line_each(post):
    assert len(repr(sv.restrictions_of(post)).splitlines()) == 4
    assert sv.describe([sv.restrictions_of(post)]) == sv.restrictions_of(post)
