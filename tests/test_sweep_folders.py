"""What befalls a sweep's folder: copies, other people's files, damage, URLs and a full disk."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqgjax as lj
from lqgjax.base.paths import refuse_url
from lqgjax.sweeps import Results, chunk_task
from lqgjax.sweeps.folders import store
from lqgjax.sweeps.rows import SCHEMA

from .problems import doyle
from .test_sweep import SHORT, SIZES, WIDTH, contents, run
from .test_sweep_processes import ARGUMENTS, main
from .test_sweep_results import VERSION_1

CHUNK = "chunk-000001.parquet"
COPIES = [
    "chunk-000001 (1).parquet",
    "chunk-000001 2.parquet",
    "chunk-000001 - Copy.parquet",
    "chunk-000001 (Ann's conflicted copy 2025-01-31).parquet",
    "chunk-000001.sync-conflict-20250131-101500-ABCDEFG.parquet",
    "chunk-000001-LAPTOP-4F2.parquet",
    "Copy of chunk-000001.parquet",
    "chunk-000001.parquet.conflict1",
    "chunk-000001.parquet~",
]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(SHORT, tmp_path_factory.mktemp("finished"))


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "out")


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the chunks that are run."""
    numbers, original = [], chunk_task.ChunkTask.run
    monkeypatch.setattr(
        chunk_task.ChunkTask, "run", lambda self: numbers.append(self.number) or original(self)
    )
    return numbers


def assert_reads_as(folder, expected):
    results = Results(folder)
    assert results.table().equals(expected.table())
    assert results.summary() == expected.summary()
    assert sum(map(len, results.chunks(["cost"]))) == expected.settings["count"]


def flipped(data, place, mask=1):
    return data[:place] + bytes([data[place] ^ mask]) + data[place + 1 :]


def remove_checksum(path, **options):
    """Leave the chunk as release 0.1.0 wrote it."""
    rows = pq.read_table(path)
    rows = rows.replace_schema_metadata({"lqgjax": rows.schema.metadata[b"lqgjax"]})
    options |= {"compression": "zstd", "use_dictionary": ["message"], "write_page_checksum": True}
    pq.write_table(rows, path, **options)


def test_copies_double_no_row_and_are_named_and_kept(out, finished, computed):
    for name in [*COPIES, "chunk-0000011.parquet", "chunk-000009.parquet"]:
        shutil.copy(out / CHUNK, out / name)
    (out / "chunk-000002 (1).parquet").write_bytes(b"PAR1")
    (out / f"._{CHUNK}").write_bytes(b"\0\5\26\7")
    before = contents(out)
    assert_reads_as(out, finished)
    assert lj.plots.sweep_summary(out).get_suptitle() == "riccati on 70 plants"
    with pytest.warns(UserWarning, match=r"spare copies .* Copy of chunk.* 12 files"):
        run(SHORT, out)
    assert (contents(out), computed) == (before, [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", COPIES)
def test_a_copy_stands_in_for_a_lost_chunk(name, out, finished, computed):
    (out / CHUNK).rename(out / name)
    assert_reads_as(run(SHORT, out).folder, finished)
    assert computed == []
    assert (Results(out).controller(WIDTH).A == finished.controller(WIDTH).A).all()


def test_a_copy_stands_in_for_a_damaged_chunk_of_release_1(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    shutil.copy(folder / CHUNK, folder / COPIES[0])
    assert_reads_as(folder, Results(VERSION_1))
    (folder / CHUNK).write_bytes(b"")
    assert_reads_as(folder, Results(VERSION_1))


def test_a_damaged_copy_of_a_lost_chunk_is_reported_until_the_resume(out, finished, computed):
    (out / CHUNK).rename(out / COPIES[0]).write_bytes(b"PAR1")
    with pytest.raises(lj.InputError, match=r"\(1\)\.parquet is damaged"):
        Results(out).table()
    with pytest.warns(UserWarning, match="spare copies"):
        assert_reads_as(run(SHORT, out).folder, finished)
    assert (computed, (out / COPIES[0]).read_bytes()) == ([1], b"PAR1")


def test_a_chunk_under_the_name_of_another_counts_once(out, finished, computed):
    shutil.copy(out / CHUNK, out / "chunk-000000.parquet")
    assert Results(out).table()["index"].to_pylist() == list(range(WIDTH, 70))
    assert_reads_as(run(SHORT, out).folder, finished)
    assert computed == [0]


@pytest.mark.parametrize("begun", [False, True])
def test_only_our_own_unfinished_files_are_removed(begun, out):
    for path in [] if begun else list(out.iterdir()):
        path.unlink()
    theirs = [".notes.tmp", ".notes.0123456789ab.tmp", f".{CHUNK}.tmp", f".syncthing.{CHUNK}.tmp"]
    theirs += [f".{CHUNK}.mine.tmp", f".{COPIES[0]}.0123456789ab.tmp", ".lock"]
    ours = [f".{CHUNK}.0123456789ab.tmp", "._sweep.json.0123456789ab.tmp"]
    for name in theirs + ours:
        (out / name).write_text("text")
    (out / ".folder.tmp").mkdir()
    run(SHORT, out)
    assert {path.name for path in out.glob(".*")} == {*theirs, ".folder.tmp"}
    assert {(out / name).read_text() for name in theirs} == {"text"}


@pytest.mark.parametrize("checksum", [True, False])
def test_no_flipped_bit_gives_other_rows(checksum, out, finished):
    """Page headers, which Parquet's checksums leave out, and a sample of the footer."""
    path = out / "chunk-000002.parquet"
    if not checksum:
        remove_checksum(path)
    data, footer, expected = path.read_bytes(), pq.read_metadata(path), finished.table()[64:]
    pages = [footer.row_group(0).column(column).data_page_offset for column in (9, 17)]
    flips = [(page + i, mask) for page in pages for i in range(22) for mask in (2, 4, 8, 14, 18)]
    flips += [(i, 1 << i % 8) for i in range(len(data) - footer.serialized_size, len(data), 7)]
    damaged = 0
    for place, mask in flips:
        path.write_bytes(flipped(data, place, mask))
        rows = store.rows_of(path, finished.settings, expected.column_names)
        assert rows is None or rows.equals(expected)
        damaged += rows is None
    assert damaged > len(flips) * (0.98 if checksum else 0.5)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_pages_of_either_version_open_whole_and_never_damaged(version, out, finished):
    """Which version release 0.1.0 writes depends on pyarrow. These columns have several pages."""
    path, expected = out / CHUNK, finished.table()[WIDTH : 2 * WIDTH]
    remove_checksum(path, data_page_version=version, data_page_size=100, write_batch_size=8)
    data, group = path.read_bytes(), pq.read_metadata(path).row_group(0)
    assert store.rows_of(path, finished.settings, expected.column_names).equals(expected)
    for column in map(group.column, (0, 6, 8, 17)):
        start = column.dictionary_page_offset or column.data_page_offset
        second = data.find(data[column.data_page_offset :][:3], start + 10)
        for place in [*range(start, start + 26), *range(second, second + 26)]:
            for mask in 2, 4, 16:
                path.write_bytes(flipped(data, place, mask))
                rows = store.rows_of(path, finished.settings, expected.column_names)
                assert rows is None or rows.equals(expected)


def test_a_column_that_points_at_the_page_of_another_is_damage(tmp_path):
    path = shutil.copytree(VERSION_1, tmp_path / "copy") / "chunk-000000.parquet"
    path.write_bytes(flipped(path.read_bytes(), 1859, 2))
    assert pq.read_table(path, page_checksum_verification=True)["name"].to_pylist() == [None]
    with pytest.raises(lj.InputError, match="is damaged"):
        Results(path.parent).table()


@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("text", [b"optimal_cost", b'"riccati"', b"lqgjax"])
def test_a_damaged_footer_is_named_and_its_chunk_recomputed(
    text, checksum, out, finished, computed
):
    for path in [] if checksum else store.chunk_files(out):
        remove_checksum(path)
    data = (out / CHUNK).read_bytes()
    (out / CHUNK).write_bytes(flipped(data, data.index(text) + 2, 128))
    readers = [Results.table, Results.summary, lj.plots.sweep_summary, lambda r: r.controller(40)]
    for read in readers:
        with pytest.raises(lj.InputError, match=rf"{CHUNK} is damaged\. Run the same sweep"):
            read(Results(out))
    assert Results(out).controller(69).order == SIZES[0]
    assert_reads_as(run(SHORT, out).folder, finished)
    assert computed == [1]


@pytest.mark.parametrize("text", [b"{", b"count", b"70", b"riccati", b"versions", b"float64"])
def test_a_damaged_manifest_is_named_and_repaired(text, out, computed):
    before, path = contents(out), out / "_sweep.json"
    path.write_bytes(flipped(before[path.name], before[path.name].index(text)))
    with pytest.raises(lj.InputError, match=r"_sweep\.json is damaged"):
        Results(out).summary()
    with pytest.raises(lj.InputError, match="method is 'riccati' there"):
        run(SHORT, out, method="solve")
    run(SHORT, out)
    assert (contents(out), computed) == (before, [])


def test_the_chunks_stand_in_for_a_lost_manifest(out, finished, computed):
    (out / "_sweep.json").rename(out / "_sweep (1).json")
    assert_reads_as(out, finished)
    run(SHORT, out)
    assert computed == []
    assert (out / "_sweep.json").read_bytes() == (out / "_sweep (1).json").read_bytes()


@pytest.mark.parametrize(
    ("text", "message"), [(json.dumps({"format_version": 2}), "Upgrade"), ("notes", "damaged")]
)
def test_a_manifest_that_no_chunk_can_replace_is_kept(text, message, tmp_path):
    (tmp_path / "_sweep.json").write_text(text)
    with pytest.raises(lj.InputError, match=message):
        run(SHORT, tmp_path)
    assert (tmp_path / "_sweep.json").read_text() == text


def test_a_column_that_older_chunks_lack_is_null(finished, monkeypatch):
    schema = SCHEMA.append(pa.field("later", pa.float64()))
    monkeypatch.setattr("lqgjax.sweeps.folders.chunk_file.SCHEMA", schema)
    monkeypatch.setattr("lqgjax.sweeps.own_columns.SCHEMA", schema)
    table = Results(VERSION_1).table()
    assert (table.schema, table["later"].null_count) == (schema, 3)
    assert finished.table(["later"])["later"].null_count == 70


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("url", ["s3://b/run", "GS://b/run", "file:///run", "zip::git+x://b/run"])
def test_urls_are_refused_by_name(url, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = [lambda path: run(SHORT, path), lambda path: run(path, "out"), Results]
    calls += [lambda path: lj.io.save(path, doyle()), lj.io.load, lj.load_plant]
    for call in [*calls, lj.io.load_controller, lj.plots.sweep_summary]:
        with pytest.raises(lj.InputError, match=r"/run\.json is a URL"):
            call(kind(f"{url}.json"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        "sweep --count 5 -o s3://b/run",
        "sweep --count 5 -o s3://b/run --plot s3://b/run/a.png",
        "sweep --count 5 -o out --plot s3://b/a.png",
        "sweep s3://b/plants -o out",
        "solve s3://b/plant.mat",
        "solve --example doyle -o s3://b/k.json",
        "design --example doyle -o s3://b/k.json",
        "certify --example doyle s3://b/k.json",
        "reproduce --figures s3://b/figures",
    ],
)
def test_the_commands_refuse_urls(arguments, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(*arguments.split()) == 2
    assert "is a URL" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_local_names_with_a_colon_are_not_urls(finished, tmp_path, monkeypatch):
    for path in ("C:/runs", "c://runs", PureWindowsPath("D:/runs"), "run-12:30/out", "a/s3://b"):
        refuse_url(path)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(finished.folder, "s3:/b")
    assert_reads_as(run(SHORT, "./s3:/b").folder, finished)
    Path("s3:/plant.json").write_text("{")
    assert "JSON" in run("./s3:", "out").table()["message"][0].as_py()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
@pytest.mark.parametrize("room", [0, 2, 4], ids=["manifest", "chunk", "plot"])
def test_a_full_disk_is_one_line_and_resumes(code, room, finished, tmp_path, capsys, monkeypatch):
    out, writes = tmp_path / "out", []
    command = [*ARGUMENTS, "--count", 70, "-o", out, "--quiet", "--plot", tmp_path / "plot.svg"]

    def fill_the_disk(file):
        writes.append(file)
        if len(writes) > room:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_the_disk)
        assert main(*command) == 3
    (line,) = capsys.readouterr().err.splitlines()
    assert str(tmp_path) in line
    assert line.endswith(f"{os.strerror(code)}. Free some space, and run the command again.")
    assert not list(tmp_path.rglob("*.tmp"))
    assert_reads_as(run(SHORT, out).folder, finished)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("stream", ["stdout", "stderr"])
@pytest.mark.slow
def test_a_full_disk_under_the_commands_own_output(stream, out):
    program = ["-c", "import sys, lqgjax.cli; sys.exit(lqgjax.cli.main())", *ARGUMENTS]
    program += ["--count=70", f"--output={out}", *["--quiet"] * (stream == "stdout")]
    with open("/dev/full", "w") as full:
        streams = {"stderr": subprocess.PIPE, stream: full}
        done = subprocess.run([sys.executable, *program], text=True, **streams)
    assert done.returncode == 3
    if stream == "stdout":
        (line,) = done.stderr.splitlines()
        assert line.endswith("run the command again.")
