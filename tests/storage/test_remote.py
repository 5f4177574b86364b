"""Stores in object storage, against a real S3-protocol server on loopback."""

import functools
import http.server
import json
import logging
import threading
import uuid

import numpy as np
import pytest

import oocpi
from tests.support import MIB, assert_solved, graph, make_store, run_process, smallest_budget, spiked

moto = pytest.importorskip("moto.moto_server.werkzeug_app")
pytestmark = pytest.mark.xdist_group("remote")

SECRET = "not-a-real-secret-key"
# A request costs milliseconds and a block takes several, so the stores here are cut into few blocks.
DENSE, GRAPH = spiked(260), graph(900, weighted=True)


class Service:
    """moto behind a gate that records each request, and answers it with `fault(method, path)` if that is set."""

    def __init__(self):
        self.application = moto.create_backend_app("s3")
        self.requests, self.fault, self.expired = [], lambda method, path: None, None

    def __call__(self, request, respond):
        method, path = request["REQUEST_METHOD"], request["PATH_INFO"]
        self.requests.append((method, path, request.get("HTTP_RANGE")))
        if status := (
            400 if request.get("HTTP_X_AMZ_SECURITY_TOKEN", "") == self.expired else self.fault(method, path)
        ):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(f"{status} Fault", [])
            code = {400: "ExpiredToken", 403: "AccessDenied"}.get(status, "InternalError")
            return [f"<Error><Code>{code}</Code><Message>about {SECRET}</Message></Error>".encode()]
        return self.application(request, respond)


@pytest.fixture(scope="module")
def service():
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, service := Service(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("no_proxy", "127.0.0.1")
        yield service
    server.shutdown()


@pytest.fixture
def system(service):
    from oocpi.storage.remote import file_system

    service.fault, service.expired = lambda method, path: None, None
    return file_system("s3://")


@pytest.fixture
def url(system):
    system.mkdir(bucket := uuid.uuid4().hex)
    return f"s3://{bucket}/folder/a.zarr"


@pytest.mark.parametrize("matrix", [DENSE, GRAPH], ids=["dense", "sparse"])
def test_convert_and_solve(service, url, matrix):
    make_store(matrix, url, block_rows=matrix.shape[0] // 4)
    assert [path for method, path, _ in service.requests if method == "PUT"][-1].endswith("/a.zarr/zarr.json")
    service.requests.clear()
    assert_solved(matrix, oocpi.solve(url))
    data = [
        span
        for method, path, span in service.requests
        if method == "GET" and ("/matrix/c" in path or "/entries/c" in path)
    ]
    assert len(data) > 3
    assert None not in data
    assert oocpi.verify(url) == []


@pytest.mark.slow
def test_the_command_line_keeps_its_budget(url, tmp_path):
    oocpi.generate(tmp_path / "a.npy", rows=3000)
    cold = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    converted = run_process("convert", tmp_path / "a.npy", url, "--memory", "360M", "--block-rows", 200, env=cold)
    solved = run_process("solve", url, "--memory", "360M", "--json", env=cold)
    assert converted.code == solved.code == 0, converted.err + solved.err
    assert solved.json["eigenvalues"] == pytest.approx([1])
    assert max(converted.peak, solved.peak) <= 360 * MIB


@pytest.mark.slow
def test_a_failed_conversion_leaves_the_old_store(service, system, url):
    make_store(DENSE, url, block_rows=130)
    before = system.find(url)
    with pytest.raises(oocpi.StoreError, match="--force"):
        make_store(GRAPH, url)
    service.fault = lambda method, path: method == "PUT" and "/tiles/" in path and 403
    with pytest.raises(oocpi.StoreError, match="check the credentials"):
        make_store(GRAPH, url, force=True, block_rows=300)
    assert system.find(url) == before
    assert_solved(DENSE, oocpi.solve(url))
    service.fault = lambda method, path: None
    assert_solved(GRAPH, oocpi.solve(make_store(GRAPH, url, force=True, block_rows=300)))
    assert len(system.ls(url)) == 2


def test_force_leaves_other_objects_alone(system, url):
    system.pipe_file(f"{url}/zarr.json", json.dumps({"attributes": {}}).encode())
    with pytest.raises(oocpi.StoreError, match="not an oocpi store"):
        make_store(GRAPH, url, force=True)


@pytest.mark.slow
def test_passing_faults_are_retried_and_lasting_ones_end_the_run(service, url):
    make_store(GRAPH, url, block_rows=900)
    faults = iter([500, 500])
    service.fault = lambda method, path: "/entries/c" in path and next(faults, None)
    assert_solved(GRAPH, oocpi.solve(url))
    service.requests.clear()
    service.fault = lambda method, path: "/entries/c" in path and 500
    with pytest.raises(oocpi.StoreError, match="cannot be reached") as failure:
        oocpi.solve(url, memory=smallest_budget(url))
    assert 3 <= sum("/entries/c" in path for _, path, _ in service.requests) <= 20
    assert SECRET not in str(failure.value)


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["missing", "short", "flipped"])
def test_damage_is_named(system, url, harm):
    make_store(DENSE, url, block_rows=130)
    (name,) = system.glob(f"{url}/*/matrix/c.1.0")
    data = system.cat_file(name)
    system.rm(name) if harm == "missing" else system.pipe_file(
        name, data[:-999] if harm == "short" else bytes([data[0] ^ 1]) + data[1:]
    )
    with pytest.raises(oocpi.StoreError, match="damaged: block 1"):
        oocpi.solve(url)


def test_credentials_never_appear_in_output(cli, service, url):
    inline = cli("solve", url.replace("//", "//me:hunter2/secret@"))
    service.fault = lambda method, path: 403
    denied = cli("solve", url)
    assert "hunter2" not in inline.expect(1, "carries credentials").err
    assert SECRET not in denied.expect(1, "check the credentials").err


def test_what_is_not_there(url):
    with pytest.raises(oocpi.StoreError, match="not an oocpi store"):
        oocpi.solve(url)
    with pytest.raises(oocpi.StoreError, match="create the bucket"):
        make_store(np.eye(2), "s3://no-such-bucket/a.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_the_right_to_get_objects_is_enough(service, system, url, layout):
    make_store(DENSE, url, block_rows=130, layout=layout)
    keys = {f"/{key}" for key in system.find(url)}
    service.fault = lambda method, path: path not in keys and 403
    assert_solved(DENSE, oocpi.solve(url))
    assert oocpi.verify(url) == []
    with oocpi.open(url) as matrix:
        assert (matrix.info()["rows"], matrix.info()["disk_bytes"]) == (len(DENSE), 0)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["environment", "file"])
def test_renewed_credentials_are_taken_up(service, url, monkeypatch, tmp_path, place):
    def use(token):
        if place == "environment":
            return monkeypatch.setenv("AWS_SESSION_TOKEN", token)
        (tmp_path / "keys").write_text(
            f"[default]\naws_access_key_id=testing\naws_secret_access_key={SECRET}\naws_session_token={token}\n"
        )
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.delenv(name, raising=False)

    use("first")
    with oocpi.convert(DENSE, url, block_rows=130) as opened:
        service.expired = "first"
        use("second")
        assert_solved(DENSE, oocpi.solve(opened))
    service.expired = "second"
    with pytest.raises(oocpi.StoreError, match="credentials have expired"):
        oocpi.solve(url)
    use("the-third")
    assert_solved(DENSE, oocpi.solve(url))


@pytest.mark.slow
def test_force_takes_brackets_literally(system, url):
    named, neighbour = url.replace("a.zarr", "run[1].zarr"), url.replace("a.zarr", "run1.zarr")
    make_store(np.eye(3), neighbour, block_rows=3)
    before = system.find(neighbour)
    for matrix in (np.eye(3), DENSE):
        make_store(matrix, named, force=True, block_rows=130)
    assert (len(system.ls(named)), system.find(neighbour)) == (2, before)
    assert_solved(DENSE, oocpi.solve(named))


@pytest.mark.slow
def test_force_without_the_right_to_delete(service, url, caplog):
    make_store(np.eye(3), url, block_rows=3)
    service.fault = lambda method, path: method in ("DELETE", "POST") and 403
    assert_solved(DENSE, oocpi.solve(make_store(DENSE, url, force=True, block_rows=130)))
    assert "could not be removed" in caplog.text


@pytest.mark.parametrize("protocol", ["file", "memory"])
def test_other_protocols(tmp_path, protocol):
    from oocpi.storage.remote import file_system

    url = f"{protocol}://{tmp_path}/run[1].zarr"
    for matrix in (GRAPH, DENSE):
        assert_solved(matrix, oocpi.solve(make_store(matrix, url, force=True, block_rows=130)))
    assert len(file_system(url).ls(url)) == 2


@pytest.mark.slow
def test_a_web_server_without_ranges_is_named(cli, tmp_path, monkeypatch):
    make_store(GRAPH, tmp_path / "a.zarr", block_rows=225)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        outcome = cli("solve", f"http://127.0.0.1:{server.server_port}/a.zarr")
        server.shutdown()
    assert "damaged" not in outcome.expect(1, "range of bytes").err


@pytest.mark.slow
def test_workers_read_from_a_url(url):
    distributed = pytest.importorskip("distributed")
    make_store(GRAPH, url, block_rows=225)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert_solved(GRAPH, oocpi.solve(url, scheduler=cluster.scheduler_address))
