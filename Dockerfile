# PostgreSQL's major version, from 15 to 18. The base image passes it on as PG_MAJOR.
ARG PG=15
FROM postgres:${PG}-bookworm AS server
RUN apt-get update \
    && apt-get install -y --no-install-recommends postgresql-plpython3-${PG_MAJOR} \
    && rm -rf /var/lib/apt/lists/*

FROM server AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make postgresql-server-dev-${PG_MAJOR} python3-venv
COPY . /source
# "[gpu]" adds the CUDA packages.
ARG EXTRAS=""
RUN python3 -m venv /environment \
    && /environment/bin/pip install --no-cache-dir "/source${EXTRAS}" \
    && /environment/bin/pg-quotsel install

# The server needs only what `install` wrote: no compiler, source or virtual environment.
FROM server
COPY --from=build /usr/lib/postgresql/${PG_MAJOR}/lib/pg_quotsel.so /usr/lib/postgresql/${PG_MAJOR}/lib/
COPY --from=build /usr/lib/postgresql/${PG_MAJOR}/lib/pg_quotsel_python /usr/lib/postgresql/${PG_MAJOR}/lib/pg_quotsel_python
COPY --from=build /usr/share/postgresql/${PG_MAJOR}/extension/pg_quotsel* /usr/share/postgresql/${PG_MAJOR}/extension/
RUN echo 'CREATE EXTENSION pg_quotsel CASCADE;' >/docker-entrypoint-initdb.d/pg_quotsel.sql

CMD ["postgres", "-c", "shared_preload_libraries=pg_quotsel"]
