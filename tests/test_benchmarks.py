"""The benchmark's timing, on a simulated host, and the tables that it writes."""

import re
from dataclasses import replace
from functools import partial

import pytest

from benchmarks import page, timing
from benchmarks.races import Race
from benchmarks.speed import tables_by_section
from benchmarks.tables import Row, Table, headline_text, losses_text, table_text

from .helpers import ROOT


class Host:
    """A clock on which "ours" takes ``seconds`` and "theirs" ten times as long.

    The other arguments say, for the index of a round, what share of it is stolen, and by what
    factors the reference loop and our own turn are slower.
    """

    def __init__(self, seconds=0.01, steal=lambda i: 0, slowdown=lambda i: 1, jitter=lambda i: 1):
        self.seconds, self.steal, self.slowdown, self.jitter = seconds, steal, slowdown, jitter
        self.now, self.stolen, self.loops, self.order = 0.0, 0.0, 0, []
        self.timer = timing.Timer(lambda: self.now, lambda: self.stolen, self.reference)

    @property
    def rounds(self):
        """The number that are complete: each begins and ends with the reference loop."""
        return self.loops // 2

    def reference(self):
        elapsed = 0.001 * self.slowdown(self.rounds)
        self.loops += 1
        return elapsed, 0.001

    def turn(self, name):
        seconds = self.seconds * (self.jitter(self.rounds) if name == "ours" else 10)
        self.now += seconds
        self.stolen += timing.THREADS * self.steal(self.rounds) * seconds
        self.order.append(name)
        return seconds

    def race(self, rounds=5):
        turns = {name: partial(self.turn, name) for name in ("ours", "theirs")}
        return Race(self.timer.race(turns, rounds), {}).row("a step", "1", "theirs", ours="ours")


def test_on_a_quiet_host_rivals_alternate_and_no_round_is_repeated():
    host = Host()
    row = host.race(rounds=3)
    assert host.order == ["ours", "theirs", "theirs", "ours", "ours", "theirs"]
    assert (row.lead, row.spread, row.seconds) == pytest.approx((10, 0, 0.01))
    assert not row.is_disturbed


@pytest.mark.parametrize("sign, quiet, busy", [("steal", 0.02, 0.2), ("slowdown", 1.1, 1.5)])
def test_disturbed_rounds_are_replaced_even_if_they_are_most(sign, quiet, busy):
    host = Host(jitter=lambda i: 3 if i < 3 else 1, **{sign: lambda i: busy if i < 3 else quiet})
    row = host.race()
    assert host.rounds == 8
    assert (row.lead, row.spread, row.is_disturbed) == (pytest.approx(10), 0, False)


def test_a_slow_spell_is_noticed_even_if_it_counts_as_cpu_time():
    host = Host()
    host.race()
    host.timer._reference = lambda: (host.reference()[0] * 2, 0.002)
    assert host.race(rounds=2).is_disturbed


def test_a_host_that_is_always_busy_costs_bounded_repeats_and_marks_the_row():
    host = Host(slowdown=lambda i: 2)
    row = host.race()
    assert host.rounds == 15
    assert "0%†" in table_text(Table("steps", list), [row])


def test_repeats_add_at_most_a_fifth_and_half_a_minute_to_a_run():
    host = Host(seconds=0.5, steal=lambda i: 0.3)
    for _ in range(20):
        host.race()
    undisturbed = 20 * 5 * 5.5
    assert 1.2 * undisturbed < host.now <= 1.2 * undisturbed + 30


def test_rounds_that_disagree_get_more_and_are_withheld_if_that_does_not_help():
    settling = Host(jitter=lambda i: 2 if i < 2 else 1)
    assert not settling.race().is_withheld
    assert settling.rounds == 8

    row = Host(jitter=lambda i: 1 + i % 2 / 2).race()
    assert row.spread == pytest.approx(1 / 3)
    row = replace(row, headline="steps", notes={"error": "0.1"})
    listed = table_text(Table("steps", list), [row])
    assert listed.endswith("| a step | 1 | withheld | over 25% | theirs | 0.1 |")
    for text in (table_text(Table("steps", list, is_grid=True), [row]), headline_text([row])):
        assert "| withheld |" in text
        assert "×" not in text
    assert "a step" not in losses_text([replace(row, lead=0.5)])


def test_the_spread_is_that_of_the_middle_half():
    assert timing.spread([9, 10, 12]) == pytest.approx(0.3)
    assert timing.spread([100, 9, 10, 12, 1]) == pytest.approx(0.3)


def test_a_rival_that_is_timed_once_is_set_against_each_of_our_rounds():
    timings = timing.Timings({"ours": [1.0, 2.0, 4.0], "theirs": [8.0]}, False)
    row = Race(timings, {}).row("", "", "theirs", ours="ours", per=2)
    assert (row.lead, row.spread, row.seconds, row.rival_seconds) == (4, 1.5, 1, 4)


def test_stolen_time_is_the_eighth_figure_of_proc_stat(tmp_path, monkeypatch):
    monkeypatch.setattr(timing.os, "sysconf", lambda name: 100)
    stat = tmp_path / "stat"
    assert timing.stolen_seconds(stat) == 0
    stat.write_text("cpu  1 2 3 4 5 6 7 250 9 10\ncpu0 1 2 3 4 5 6 7 100 9 10\n")
    assert timing.stolen_seconds(stat) == 2.5
    stat.write_text("cpu  1 2 3 4\ncpu0 1 2 3 4\n")
    assert timing.stolen_seconds(stat) == 0


def test_publishing_one_table_keeps_the_others_and_updates_the_summaries(tmp_path):
    def markers(*names):
        return "".join(f"Prose.\n<!-- bench: {x} -->\nold\n<!-- /bench -->\n" for x in names)

    def publish(name, lead, machine="a machine"):
        row = Row(f"step {name}", "1", "peer", 0.002, 0.002 * lead, lead, headline="steps")
        page.publish(name, page.Result(machine, [row]), tables, tmp_path)

    manual, readme = (tmp_path / path for path in page.PAGES)
    manual.parent.mkdir()
    manual.write_text(markers("machine", "losses", "a", "b", "c"))
    readme.write_text(markers("headline"))
    tables = [Table(name, list) for name in "abcd"]
    publish("a", 3)
    publish("b", 7)
    publish("b", 0.5, "another")
    text = manual.read_text(encoding="utf-8")
    assert text.count("| step a | 1 | **3.0×** | 0% | 2 ms | peer: 6 ms |") == 1
    assert text.count("| step b | 1 | **0.5×** | 0% | 2 ms | peer: 1 ms |") == 2
    assert "- `a`: a machine\n- `b`: another\n" in text
    assert (text.count("Prose."), text.count("old"), text.count("7.0")) == (5, 1, 0)
    assert "| steps | 0.5 to 3.0× | peer |" in readme.read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="bench: d"):
        publish("d", 1)


def test_the_pages_show_every_table_and_only_the_published_results():
    tables = [table for section in tables_by_section().values() for table in section]
    texts = page.blocks(page.load(ROOT / page.PUBLISHED, tables))
    manual, readme = ((ROOT / path).read_text(encoding="utf-8") for path in page.PAGES)
    names = {"machine", "headline", "losses", *(table.name for table in tables)}
    assert {*re.findall(r"<!-- bench: ([\w-]+) -->\n", manual)} == names
    assert "<!-- bench: headline -->\n" in readme
    for text in (manual, readme):
        assert page.filled(text, texts) == text
