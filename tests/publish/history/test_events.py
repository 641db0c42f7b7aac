from bmsd.publish.history.events import KEPT_EVENTS, Event, EventLog

HOT = ("fault", "too_hot")


def test_a_condition_is_one_entry_from_its_start_to_its_end():
    log = EventLog([])
    for time, conditions in enumerate([set(), {HOT}, {HOT}, {HOT}, set()]):
        log.follow(time, conditions)
    assert list(log.events) == [Event(1, *HOT, end_time=4)]


def test_one_that_flaps_does_not_push_the_others_out():
    log = EventLog([])
    log.note(0, "full_charge")
    for time in range(2000):
        log.follow(time, set() if time % 2 else {HOT})
    log.follow(10_000, {HOT})
    assert [(event.kind, event.count) for event in log.events] == [
        ("full_charge", 1),
        ("fault", 1000),
        ("fault", 1),
    ]


def test_what_stood_at_a_stop_is_not_left_standing_for_ever():
    log = EventLog([])
    log.follow(5, {HOT})
    assert [event.end_time for event in EventLog(log.save(now=9)).events] == [9]
    assert log.events[0].end_time is None


def test_the_log_and_its_names_are_bounded():
    log = EventLog([])
    for time in range(2 * KEPT_EVENTS):
        log.follow(time, {("bms_alarm", f"{time}" + "x" * 10_000)})
    assert (len(log.events), len(log.events[-1].name)) == (KEPT_EVENTS, 80)
