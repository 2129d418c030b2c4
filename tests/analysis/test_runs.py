"""Reanalysis of stored runs and of documents."""

import json
import pickle
import shutil
import subprocess
import sys

import event_model
import pytest

from relax_bluesky import Agent, InputError, open_store
from relax_bluesky.analysis import LiveEstimate, analyze, reanalyze_run
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.physics import Rates
from tests.analysis.counting import fed_agent, fixed_cycle


def by_hand(recorded, **settings):
    agent = Agent("nap", **simulated_rig().agent_settings(), **settings)
    for batch, counts, _ in recorded:
        agent.ingest(batch, counts)
    return agent.review()


def as_pages(documents):
    for name, document in documents:
        yield (
            ("event_page", event_model.pack_event_page(document))
            if name == "event"
            else (name, document)
        )


@pytest.mark.parametrize("name", ["first", "resumed", "paper"])
def test_reanalysis_equals_the_live_result(lab, name):
    live = getattr(lab, name)
    assert analyze(live.uid[:13], store=lab.folder).as_dict() == live.as_dict()


def test_every_source_gives_the_same(lab):
    run = lab.store[2]
    both = [*lab.store[1].documents(), *run.documents()]
    foreign = [("start", {"uid": "f", "plan_name": "count"}), ("stop", {"run_start": "f"})]
    for source in (
        run,
        run.location,
        iter(both),
        foreign + both,
        as_pages(both),
        [run, lab.store[1]],
    ):
        assert analyze(source).as_dict() == lab.resumed.as_dict()
    assert analyze(run.documents(), store=lab.store).as_dict() == lab.resumed.as_dict()


@pytest.mark.filterwarnings("ignore")  # Tiled's and databroker's own
@pytest.mark.slow
def test_databroker_and_tiled_runs(lab, tmp_path):
    (tmp_path / "journal").mkdir()
    for run in lab.store[2].chain():
        shutil.copy(run.location, tmp_path / "journal")
    with open_store(tmp_path) as store:
        uid = lab.resumed.uid
        assert analyze(store.broker[uid]).as_dict() == lab.resumed.as_dict()
        assert analyze(uid, store=store.client).as_dict() == lab.resumed.as_dict()


@pytest.mark.parametrize("folder", ["moved/journal", "copies"])
def test_a_journal_finds_the_run_that_it_resumes_beside_it(lab, tmp_path, folder):
    (tmp_path / folder).mkdir(parents=True)
    earlier, later = (shutil.copy(run.path, tmp_path / folder) for run in lab.store[2].chain())
    assert analyze(later, store=tmp_path / "runs").as_dict() == lab.resumed.as_dict()
    shutil.move(earlier, tmp_path / "elsewhere")
    assert analyze(later, store=lab.folder).as_dict() == lab.resumed.as_dict()
    assert "missing-batches" in analyze(later, store=tmp_path / "runs").estimate.warning_codes


def test_a_resumed_run_without_its_beginning_says_so(lab):
    analysis = analyze(lab.store[2].documents())
    assert analysis.batches == 6
    assert f"resumes run {lab.first.uid[:8]}" in analysis.estimate.warnings[-1]
    assert analysis.lab_time == pytest.approx(lab.resumed.lab_time - lab.first.lab_time, abs=2)


def test_an_unfinished_run_is_marked(lab):
    documents = list(lab.store[1].documents())
    last = max(n for n, (_, doc) in enumerate(documents) if "counts" in doc.get("data", ()))
    analysis = analyze(documents[: last + 1])
    assert (analysis.stop_reason, analysis.estimate) == ("unfinished", lab.first.estimate)
    assert analyze(documents[:1]).as_dict()["batches"] == 0
    assert analyze([documents[: last + 1], lab.store[3]]).stop_reason == "unfinished"


def test_lost_and_repeated_events(lab):
    documents = list(lab.store[1].documents())
    third = next(
        e for e in documents if "counts" in (data := e[1].get("data", ())) and data["batch"] == 3
    )
    assert analyze([*documents, third]).estimate == lab.first.estimate
    lacking = analyze([entry for entry in documents if entry is not third])
    assert lacking.estimate.warnings[-1] == "the documents lack 1 of the run's 18 batches"
    cut = [entry for entry in documents if entry[1].get("data", {}).get("batch", 0) < 17]
    assert analyze(cut).estimate.warnings[-1] == "the documents lack 2 of the run's 18 batches"


@pytest.mark.parametrize(
    "changes", [{"model": "three-rate"}, {"prior": "uniform"}, {"likelihood": "ratio"}]
)
def test_other_settings(lab, changes):
    run = lab.store[3]
    estimate = analyze(run, **changes).estimate
    assert estimate == by_hand(run.batches(), **changes)
    assert estimate != lab.other.estimate


def test_a_range_of_batches(lab):
    recorded = lab.store[2].batches()
    for wanted in ("15-", "15-20,21,22-24", range(15, 25)):
        part = analyze(lab.store[2], batches=wanted)
        assert part.estimate.measured == by_hand(recorded[14:]).measured
        assert part.lab_time == pytest.approx(recorded[-1].lab_time - recorded[13].lab_time)


def test_a_warning_names_a_batch_by_its_number_in_the_run():
    agent, clean = Agent(), fed_agent(12)
    for number, (batch, counts) in enumerate(clean.history, 1):
        counts[7] *= 1.2 if number == 9 else 1
        agent.ingest(batch, counts)
    assert "batch 9 is an outlier" in analyze(agent, batches="4-").estimate.warnings[0]


def test_combined_runs(lab):
    both = analyze([1, 2, 3, 3], store=lab.folder)
    assert (
        both.estimate.measured == by_hand(lab.store[2].batches() + lab.store[3].batches()).measured
    )
    assert both.estimate.sigma_plus < min(
        lab.resumed.estimate.sigma_plus, lab.other.estimate.sigma_plus
    )
    assert abs(both.estimate.gamma_plus - 3e3) < 3 * both.estimate.sigma_plus
    assert both.lab_time == pytest.approx(lab.resumed.lab_time + lab.other.lab_time)
    assert both.as_dict()["uids"] == [lab.resumed.uid, lab.other.uid]


def test_runs_with_different_timing_warn():
    analysis = analyze(
        [fed_agent(), fed_agent(shots=fixed_cycle(["00", "+0"]), deshelving="0.5us")]
    )
    assert "differ in pulse timing" in analysis.estimate.warnings[-1]


def test_runs_of_different_samples_do_not_combine_quietly():
    analysis = analyze([fed_agent(), fed_agent(rates=Rates(6e3, 1e3))])
    assert any("rates changed" in warning for warning in analysis.estimate.warnings)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (1, {"batches": "10-30"}, "no batch 30: run .* has 1 to 18"),
        (1, {"batches": "0-3"}, "no batch 0"),
        (1, {"batches": "5-2"}, "write it like 5-20"),
        (1, {"batches": []}, "no batches"),
        ([1, 3], {"batches": "1-2"}, "single run"),
        ([3, 4], {}, "differ in likelihood .* --likelihood"),
        (1, {"model": "four-rate"}, "unknown model"),
        (1, {"unit": "us"}, "not for runs"),
        (77, {}, "no run '77'"),
        ("missing.csv", {}, "cannot read missing.csv"),
        ([], {}, "nothing to analyse"),
        (2.5, {}, "cannot analyse"),
        ([("start", {"uid": "f", "plan_name": "count"})], {}, "made by 'count'"),
    ],
)
def test_refusals(lab, source, options, message):
    with pytest.raises(InputError, match=message):
        analyze(source, store=lab.folder, **options)


def test_reanalyze_run_can_go_to_another_process(lab):
    function = pickle.loads(pickle.dumps(reanalyze_run))
    assert pickle.loads(pickle.dumps(function(lab.other.uid, lab.folder))) == lab.other.as_dict()


def test_the_callback_follows_one_run_after_another(lab):
    live = LiveEstimate()
    for scan, result in enumerate((lab.first, lab.resumed, lab.other), 1):
        for number, (name, document) in enumerate(lab.store[scan].documents()):
            live(name, document)
            if number in (0, 5, 10):
                assert live.analysis.stop_reason == "running"
        assert live.analysis.as_dict() == result.as_dict()


def test_the_callback_fetches_a_resumed_run_and_takes_changes(lab):
    live = LiveEstimate(store=lab.folder, prior="uniform")
    for name, document in lab.store[2].documents():
        live(name, document)
    assert live.estimate == analyze(lab.store[2], prior="uniform").estimate


def test_the_callback_raises_when_read_and_not_when_called(lab):
    live = LiveEstimate()
    for name, document in lab.store[1].documents():
        live(name, document | ({"data": {}} if name == "event" else {}))
    with pytest.raises(InputError, match="could not be used"):
        _ = live.estimate
    with pytest.raises(InputError, match="no setting 'modle'; did you mean model"):
        LiveEstimate(modle="three-rate")


def test_the_command_loads_neither_tiled_nor_bluesky_nor_matplotlib(lab):
    script = (
        "import sys; from relax_bluesky.cli import main; main(sys.argv[1:]);"
        "assert not {'tiled', 'bluesky', 'matplotlib', 'ophyd', 'xarray'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", script, "analyze", "2", "--json", "--store", str(lab.folder)]
    printed = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    assert json.loads(printed) == lab.resumed.as_dict()


def test_the_command_prints_the_result_and_where_it_came_from(lab, capsys):
    assert (
        main(["analyze", "3", "--batches", "2-", "--prior", "uniform", "--store", str(lab.folder)])
        == 0
    )
    printed = capsys.readouterr().out
    assert str(analyze(lab.store[3], batches="2-", prior="uniform").estimate) in printed
    assert f"uniform prior\nfrom        = run {lab.other.uid[:8]}: 23 batches in" in printed
    assert main(["analyze", "3", "--plot", "figure.bmp", "--store", str(lab.folder)]) == 2
    assert ".png, .pdf, .svg" in capsys.readouterr().err
