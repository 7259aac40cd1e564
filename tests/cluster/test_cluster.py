"""A Ray cluster of three nodes on this machine. The tests share it."""

import json
import os
import re
from pathlib import Path

import pytest
import requests
from clusters import can_mount, ray_cluster, wait_for
from known_stores import damage, known_store, simulated
from phantoms import ROOT, load, run
from trials import finished, trial

import learnreg_dist as learnreg
from learnreg_dist.execution.checks import needs_of
from learnreg_dist.execution.session import joined_ray
from learnreg_dist.store.cohort import CohortStore


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ray_cluster(tmp_path_factory.mktemp("ray") / "cluster", 1, 1, 1) as started:
        yield started


def ask(cluster, url, **parameters):
    answer = requests.get(url, parameters, headers={"Authorization": f"Bearer {cluster.token}"}, timeout=120)
    answer.raise_for_status()
    return answer


def in_dashboard(cluster, kind):
    return ask(cluster, f"{cluster.address['dashboard']}/api/v0/{kind}", limit=5000).json()["data"]["result"]["result"]


def metrics(cluster):
    targets = json.loads(Path(cluster.address["prometheus_targets"]).read_text())[0]["targets"]
    nodes = targets[: len(cluster.nodes)]  # Ray's own services follow
    return "".join(ask(cluster, f"http://{target}/metrics").text for target in nodes)


def test_a_submitted_job_works_on_all_three_nodes_shows_itself_and_stops_when_told(cluster, small, tmp_path):
    rows = "".join(f"s{number},{small.scans / 's0.nii.gz'}\n" for number in range(5000))
    (tmp_path / "list.csv").write_text(f"subject,image\nmissing,missing.nii\n{rows}")
    job = small.job(tmp_path, inputs="list.csv")
    submit = "submit", job, "--address", cluster.folder
    run(*submit, "--no-wait")

    def nodes_that_worked():
        tasks = [each for each in in_dashboard(cluster, "tasks") if each["state"] == "FINISHED"]
        return {each["node_id"] for each in tasks if each["func_or_class_name"] == "Actor.work"}

    wait_for(lambda: len(nodes_that_worked()) == 3, "work on every node", pause=2)
    names = [each["name"] for each in in_dashboard(cluster, "actors") if each["class_name"] == "Actor"]
    assert len(names) == 3 and all(re.fullmatch(r"learnreg \w+ worker \d", name) for name in names)
    plotted = set(re.findall(r"ray_learnreg_\w+", (ROOT / "cluster" / "grafana.json").read_text()))
    expected = [rf"^{name}{{" for name in plotted] + [r'state="failed"} 1\.0', r'stage="predict"', r'stage="refine"']
    wait_for(
        lambda: (text := metrics(cluster)) and all(re.search(each, text, re.M) for each in expected), "metrics", pause=2
    )
    assert "another learnreg is writing here" in run("run", job, status=2).stderr
    assert "RUNNING" in run(*submit, "--status").stdout
    assert "STOPPED" in run(*submit, "--stop").stdout
    assert "missing failed" in run(*submit, "--logs").stdout
    wait_for(lambda: not cluster.processes("ray::Actor"), "the end of the job's workers")
    assert {row.state for row in learnreg.status(tmp_path / "out")} == {"done", "failed", "pending"}


def test_submit_needs_the_token_and_then_follows_the_job_to_its_end(cluster, small, tmp_path, monkeypatch):
    job = small.job(tmp_path, inputs=small.scans / "s0.nii.gz")
    submit = "submit", job, "--address", cluster.address["dashboard"]
    monkeypatch.setenv("RAY_AUTH_TOKEN", "mistyped")
    assert "the token is wrong" in run(*submit, status=2).stderr
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)
    assert "1 done" in run(*submit).stdout
    assert small.difference_mm(CohortStore.open(tmp_path / "out"), ["s0"]) <= 0.001


def test_morphometry_on_the_cluster_gives_the_maps_of_threads_and_fails_a_damaged_subject_alone(cluster, tmp_path):
    store, table = known_store(tmp_path, simulated(9)), tmp_path / "ages.csv"
    damage(store, "s3")
    table.write_text("subject,age\n" + "".join(f"s{number},{number * 7 % 10}\n" for number in range(9)))
    given = {"covariates": table, "settings": learnreg.MorphometrySettings(include_flagged=True, permutations=99)}
    for name, address in ("threads", None), ("ray", str(cluster.folder)):
        assert list(learnreg.morphometry(store.path, tmp_path / name, address=address, **given).failed) == ["s3"]
    for name in "scan_variance", "logjacobian_mean", "age_t", "age_pcorrected":
        threads, ray = (load(tmp_path / where / f"{name}.nii.gz").values for where in ("threads", "ray"))
        assert ray == pytest.approx(threads, abs=1e-5)


def test_an_export_on_the_cluster_writes_the_files_of_threads(cluster, small, tmp_path):
    for name, address in ("threads", None), ("ray", str(cluster.folder)):
        given = {"outputs": ["h5", "scan"], "subjects": "s0", "address": address}
        assert learnreg.export(small.folder / "undisturbed", tmp_path / name, **given).subjects == ["s0"]
    threads, ray = (
        [path.read_bytes() for path in sorted(tmp_path.glob(f"{name}/sub-s0/anat/*"))] for name in ("threads", "ray")
    )
    assert threads == ray and len(ray) == 5


@pytest.mark.parametrize("faults", [["actor", "actor"], ["node", "driver"]])
def test_a_fault_costs_only_the_work_in_flight(cluster, small, tmp_path, faults):
    struck, _ = trial(cluster, small, tmp_path / "out", 0, faults)
    assert struck == faults


@pytest.mark.skipif(not can_mount(), reason="needs a mount namespace")
def test_a_path_that_one_node_cannot_see_is_reported_before_any_work(cluster, small, tmp_path):
    (hidden := tmp_path / "hidden").mkdir()
    os.link(small.scans / "s0.nii.gz", hidden / "a.nii.gz")
    blind = cluster.add(prefix=["unshare", "--mount", "sh", "-c", f'mount -t tmpfs none {hidden} && exec "$@"', "sh"])
    given = {"template": small.template, "settings": learnreg.Settings(init="none"), "address": str(cluster.folder)}
    try:
        with pytest.raises(learnreg.UsageError, match=f"the node .* cannot read {hidden}/a.nii.gz"):
            learnreg.register(hidden, tmp_path / "out", **given)
        with pytest.raises(learnreg.UsageError, match=f"the node .* cannot see {hidden}/out"):
            learnreg.register(small.scans, hidden / "out", **given)
    finally:
        blind.terminate()
        blind.wait()
        cluster.nodes.remove(blind)
    assert not finished(tmp_path / "out", ["a"]) and not finished(hidden / "out", small.ids)


def test_a_run_asks_for_more_cores_and_takes_up_the_gpus_of_a_node_that_joins(cluster, tmp_path):
    import ray
    from ray._private.state import state

    from learnreg_dist.execution.window import on_workers

    def gpus(_context, _item):
        import time

        time.sleep(0.2)
        return [str(each) for each in ray.get_gpu_ids()]

    def queued_tasks():
        from ray.core.generated.gcs_pb2 import ResourceUsageBatchData

        usage = ResourceUsageBatchData.FromString(state._connect_and_get_accessor().get_all_resource_usage())
        return sum(each.num_ready_requests_queued for each in usage.resource_load_by_shape.resource_demands)

    seen, node = set(), None
    with joined_ray(str(cluster.folder)) as session, needs_of(tmp_path, []) as needs:
        for _, ids in on_workers(session, needs, gpus, range(5000), print):
            seen.add(tuple(ids))
            if not node and queued_tasks():
                node = cluster.add(workers=2, gpus=2, wait=False)
            if len(seen) == 3:
                break
    assert seen == {(), ("0",), ("1",)}
