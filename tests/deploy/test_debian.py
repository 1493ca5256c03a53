"""The Debian package and the Dockerfile, on machines that have nothing else."""

import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from string import Template

import pytest

from pg_quotsel import __version__
from pg_quotsel.deploy.programs import run_program
from tests.deploy.clean_root import clean_root
from tests.deploy.support import CHECKOUT, list_tree, root_only

pytestmark = [pytest.mark.slow, root_only]

PACKAGE, NEXT_VERSION = "postgresql-15-quotsel", f"{__version__}.1"
EXAMPLE = re.findall(r"```sql\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.S)[:2]
ESTIMATE = "SELECT quotsel_rows BETWEEN 500 AND 700 FROM quotsel.explain('TABLE sent') LIMIT 1"
FAULTS = "SELECT remedy FROM quotsel.doctor() WHERE NOT ok"
LOAD = "SELECT count(*) FROM orders WHERE country = 7 AND currency = 7 AND id <> :n"


def copy_sources(folder):
    """Copy what .dockerignore lets through."""
    folder.mkdir()
    names = re.findall(r"^!(.*)", (CHECKOUT / ".dockerignore").read_text(), re.M)
    run_program("cp", "-r", *names, folder, cwd=CHECKOUT)
    shutil.rmtree(folder / "pg_quotsel/native/_built", ignore_errors=True)


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """This version's package, and that of a copy in which only __version__ is another."""
    missing = [name for name in ("mmdebstrap", "lintian", "qemu-x86_64") if not shutil.which(name)]
    assert not missing, "run: apt-get install mmdebstrap lintian qemu-user"
    source = tmp_path_factory.mktemp("deb") / "a checkout"
    copy_sources(source)
    run_program("make", "deb", cwd=source)
    module = source / "pg_quotsel/__init__.py"
    module.write_text(module.read_text().replace(__version__, NEXT_VERSION))
    run_program("make", "deb", cwd=source)
    return [source / f"dist/{PACKAGE}_{each}_amd64.deb" for each in (__version__, NEXT_VERSION)]


def as_postgres(root, script):
    return root.run(f"cd /tmp; runuser -u postgres -- sh -ec {shlex.quote(script)}")


def psql(root, *statements):
    commands = " ".join(f"-c {shlex.quote(each)}" for each in statements)
    return as_postgres(root, f"psql -XAtq -v ON_ERROR_STOP=1 {commands}").strip()


def start(root):
    root.run("""echo "listen_addresses = ''" >/etc/postgresql/15/main/conf.d/socket_only.conf
        pg_conftool set shared_preload_libraries pg_quotsel; pg_ctlcluster 15 main start""")


def test_lintian_finds_nothing(packages):
    run_program("lintian", "--fail-on=error,warning", packages[0])


def test_two_builds_have_the_same_files(packages):
    first, second = (
        [line.split()[5] for line in run_program("dpkg-deb", "-c", each).splitlines()]
        for each in packages
    )
    assert first == second and len(first) > 100


def test_from_install_to_removal(packages, tmp_path):
    with clean_root(tmp_path / "root") as root:
        for package in packages:
            shutil.copy(package, root.path("/tmp"))
        root.run(f"apt-get update; apt-get install -y /tmp/{packages[0].name}")
        assert root.run("ls /usr/bin | grep -Ex '(g?cc|clang|make|pip).*' || true") == ""
        ours = "/usr/lib/postgresql/15/lib/pg_quotsel* /usr/share/doc/*quotsel"
        assert int(root.run(f"du -smc {ours} | tail -1").split()[0]) <= 150
        start(root)
        psql(root, *EXAMPLE)
        assert (psql(root, ESTIMATE), psql(root, FAULTS)) == ("t", "")
        assert root.run("pg-quotsel --version") == f"pg-quotsel {__version__}\n"
        check_commands(root)
        check_oldest_cpu(root)
        check_upgrade(root, packages[1])

        assert "shared_preload_libraries" in root.run(f"apt-get remove -y {PACKAGE}")
        assert psql(root, "SELECT count(*) FROM sent WHERE id < 100") == "2"
        assert "terminated by signal" not in root.run("cat /var/log/postgresql/*")
        root.run("pg_ctlcluster 15 main stop; rm -r /tmp/*")
        left = {str(path.relative_to(root.folder)) for path in list_tree(root.folder)}
        # The ledger is part of the cluster's data.
        assert {name for name in left if "quotsel" in name and "/pg_stat/" not in name} == set()


def check_commands(root):
    as_postgres(root, "echo 'SELECT count(*) FROM sent' >sent.sql")
    assert "CREATE STATISTICS" in as_postgres(root, "pg-quotsel advise sent.sql")
    experiment = "pg-quotsel experiment --repeats 2 --timeout 0.5 -o out sent.sql"
    assert "quotsel is faster" in as_postgres(root, experiment)
    replay = "pg-quotsel record 'TABLE sent' sent.jsonl; pg-quotsel replay sent.jsonl"
    assert "recorded as" in as_postgres(root, replay)
    assert "Report:" in root.run("cd /tmp; pg-quotsel demo --count 8")


def check_oldest_cpu(root):
    """An emulator that has nothing past SSE3 runs a backend, which builds a synopsis and plans."""
    script = "SELECT quotsel.enable('orders');", f"{ESTIMATE};", "TABLE quotsel.doctor();"
    script = "\n".join(script).replace("TABLE quotsel", "SELECT detail FROM quotsel")
    root.run("pg_ctlcluster 15 main stop")
    emulator = shutil.which("qemu-x86_64")
    for file in (emulator, *re.findall(r"=> (\S+)", run_program("ldd", emulator))):
        root.path("/tmp/qemu").mkdir(exist_ok=True)
        shutil.copy(file, root.path("/tmp/qemu"))
    server = "/usr/lib/postgresql/15/bin/postgres --single -D /etc/postgresql/15/main postgres"
    emulate = "LD_LIBRARY_PATH=/tmp/qemu /tmp/qemu/qemu-x86_64 -cpu qemu64"
    slowly = "SET quotsel.max_planning_time = '1h';"
    printed = as_postgres(root, f"{emulate} {server} 2>&1 <<'END'\n{slowly}\n{script}\nEND")
    assert "ahead of time for x86-64:" in printed and '?column? = "t"' in printed, printed
    assert "ERROR" not in printed
    root.run("pg_ctlcluster 15 main start")


def check_upgrade(root, package):
    """New connections and old ones plan without a pause, while apt replaces the files."""
    root.path("/tmp/load.sql").write_text(f"\\set n random(1, 1000000)\n{LOAD};\n")
    bench = (
        "runuser -u postgres -- env PGOPTIONS=--quotsel.guard=off pgbench -n -T 25 -f /tmp/load.sql"
    )
    with ExitStack() as stack:
        clients = [
            stack.enter_context(subprocess.Popen(root.command(f"{bench} {reconnect}")))
            for reconnect in ("", "--connect")
        ]
        root.run(f"apt-get install -y /tmp/{package.name}")
    assert [client.returncode for client in clients] == [0, 0]
    assert (psql(root, ESTIMATE), psql(root, FAULTS)) == ("t", "Restart the server.")
    root.run("pg_ctlcluster 15 main restart")
    assert (psql(root, ESTIMATE), psql(root, FAULTS)) == ("t", "")
    assert psql(root, "SHOW quotsel.version") == NEXT_VERSION
    assert root.run("pg-quotsel --version") == f"pg-quotsel {NEXT_VERSION}\n"


def test_the_dockerfiles_steps(tmp_path):
    """Debian's PostgreSQL stands in for the base image, and a copy for the mount."""
    text = re.sub(r"^#.*\n|\\\n", "", (CHECKOUT / "Dockerfile").read_text(), flags=re.M)
    stages, arguments = [], {}
    with ExitStack() as stack:
        for instruction, rest in re.findall(r"^(\w+) (.*)", text, re.M):
            if instruction == "ARG":
                arguments.update(each.split("=") for each in shlex.split(rest))
            elif instruction == "FROM":
                assert Template(rest).substitute(arguments).startswith("postgres:15-bookworm")
                folder = tmp_path / f"stage{len(stages)}"
                stages.append(root := stack.enter_context(clean_root(folder, "postgresql-15")))
                root.path("/docker-entrypoint-initdb.d").mkdir()
                root.share_pip_settings()
            elif instruction == "COPY":
                copy_sources(root.path(rest.removeprefix(". ")))
            elif instruction == "RUN":
                if mount := re.match(r"--mount=from=build,source=(\S+),target=(\S+)", rest):
                    shutil.copytree(stages[0].path(mount[1]), root.path(mount[2]))
                root.environment |= arguments
                root.run(rest[mount.end() if mount else 0 :])
            else:
                assert instruction == "CMD" and "shared_preload_libraries=pg_quotsel" in rest
        assert root.run("command -v cc make || true") == ""
        start(root)
        as_postgres(root, "psql -v ON_ERROR_STOP=1 -f /docker-entrypoint-initdb.d/pg_quotsel.sql")
        psql(root, EXAMPLE[0].partition("\n")[2], EXAMPLE[1])
        assert (psql(root, ESTIMATE), psql(root, FAULTS)) == ("t", "")
