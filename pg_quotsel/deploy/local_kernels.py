"""Give this copy of the package the compiled kernels that the installer keeps in its cache."""

import shutil
from pathlib import Path

from pg_quotsel.deploy.builds import build_kernels
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.sources import read_sources
from pg_quotsel.native import library
from pg_quotsel.native.build.shared_library import build_library


def main() -> None:
    if not library.current().ahead_of_time:
        folder = Path(library.BUILT_FOLDER)
        with open_cache() as cache:
            shutil.copytree(
                build_kernels(cache, read_sources().package), folder, dirs_exist_ok=True
            )
        # This compiles nothing, and stamps the manifest with this copy's files.
        build_library(folder)


if __name__ == "__main__":
    main()
