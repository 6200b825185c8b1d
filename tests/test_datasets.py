import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from slimjax import datasets

PUBLISHED = Path(__file__).parents[2] / "shared" / "data" / "sachs" / "source"


@pytest.fixture
def stop_server(sachs_files, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=sachs_files))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(datasets, "_SOURCE", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def stop():
        server.shutdown()
        server.server_close()

    yield stop
    stop()


def test_files_are_downloaded_once_and_kept(stop_server):
    first = datasets.sachs()
    stop_server()
    assert datasets.sachs().data.equals(first.data)
    assert first.edges.to_numpy().tolist() == [["raf", "mek"], ["mek", "erk"]]
    assert first.interventions.sum()[["pkc", "akt", "raf"]].tolist() == [50, 25, 0]
    assert sorted(map(tuple, first.targets.values())).count(("pkc",)) == 2
    assert first.conditions[225] == "cd3_cd28+aktinhib"
    assert "Sachs, Perez" in repr(first)


def test_a_changed_download_is_refused_and_not_kept(stop_server, sachs_files, tmp_path):
    (sachs_files / datasets._VALUES).write_text("changed")
    with pytest.raises(OSError, match="checksum is wrong"):
        datasets.sachs()
    assert not list(tmp_path.glob("cache/*/*"))


def test_offline_it_says_what_to_do(stop_server):
    stop_server()
    with pytest.raises(OSError, match=r"(?s)Cannot download.*SLIMJAX_SACHS_DIR.*graph\.txt"):
        datasets.sachs()


def test_a_local_copy_is_used_and_checked(stop_server, local_sachs):
    stop_server()
    assert datasets.sachs().data.shape == (400, 11)
    graph = next(local_sachs.glob("*graph.txt"))
    graph.write_text("changed")
    with pytest.raises(OSError, match="differs"):
        datasets.sachs()
    assert graph.read_text() == "changed"


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published files are not beside the project")
def test_the_published_files(monkeypatch):
    monkeypatch.setenv("SLIMJAX_SACHS_DIR", str(PUBLISHED))
    sachs = datasets.sachs()
    assert (sachs.data.shape, len(sachs.edges)) == ((7466, 11), 20)
    sizes = sachs.conditions.groupby(sachs.conditions, sort=False).size()
    assert sizes.tolist() == [853, 902, 911, 723, 810, 799, 848, 913, 707]
    assert sachs.interventions.sum(axis=1).tolist() == [0] * 1755 + [1] * 5711
