"""Uses the toys of test_extending.py in every way, and saves what comes of each as JSON."""

import json
from contextlib import redirect_stdout
from pathlib import Path


def save(name, value):
    Path(f"{name}.json").write_text(json.dumps(value), encoding="utf-8")


def command(name, words):
    from relax_bluesky.cli import main

    with Path(f"{name}.json").open("w", encoding="utf-8") as file, redirect_stdout(file):
        assert main([*words.split(), "--json"]) == 0, words


def use_toys():
    from bluesky import RunEngine
    from bluesky_queueserver.manager import profile_ops

    from relax_bluesky import open_store
    from relax_bluesky.analysis import analyze
    from relax_bluesky.devices import simulated_rig
    from relax_bluesky.plans import relaxometry
    from relax_bluesky.queue import submittable

    engine, store, rig = RunEngine(call_returns_result=True), open_store("runs"), simulated_rig()
    store.attach(engine)
    plan = relaxometry(rig, model="warped", multiple=997, precision="20%", seed=1)
    save("plan", engine(plan).plan_result.as_dict())

    toys = "--model warped --multiple 991 --seed 1"
    command("run", f"run {toys} --precision 20% --plot run.svg")
    histories = [analyze(store[scan_id]).agent.history for scan_id in (1, 2)]
    save("repetitions", [[batch.repetitions for batch, _ in history] for history in histories])
    command("analyze", "analyze last")
    command("reanalyze", "study reanalyze --workers 1 --plot reanalyze.svg")
    command("sweep", f"sweep x=0nm,1nm {toys} --max-batches 2 --plot sweep.svg")
    command("forecast", f"study forecast {toys} --f0 1 --precision 20% --trials 1 --workers 1")

    names = {"rig": rig, "relaxometry": submittable(relaxometry, rig, store)}
    plans, devices, *_ = profile_ops.existing_plans_and_devices_from_nspace(nspace=names)
    good = {"model": "warped", "multiple": 7, "target": "warp"}
    verdicts = []
    for kwargs in (good, good | {"multiple": 0}, good | {"model": "bent"}):
        item = {"name": "relaxometry", "kwargs": kwargs}
        verdicts.append(
            profile_ops.validate_plan(item, allowed_plans=plans, allowed_devices=devices)
        )
    save("queue", verdicts)


if __name__ == "__main__":
    use_toys()
