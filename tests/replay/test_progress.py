from types import SimpleNamespace

from bmsd.replay import progress


def test_without_a_terminal_only_a_long_run_prints_lines(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 1, 9, 11, 12, 30, 31]).__next__)
    monkeypatch.setattr(progress, "time", clock)
    with progress.showing_progress("Replaying", as_bar=False) as show:
        for done in (0.01, 0.2, 0.25, 0.3, 0.251, 0.9):
            show(done)
    assert capsys.readouterr() == ("", "Replaying: 25 %\nReplaying: 90 %\n")
