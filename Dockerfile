# PostgreSQL's major version, from 15 to 18.
ARG PG=15
FROM postgres:${PG}-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates make
COPY . /source
# Any value adds the package with Numba and CUDA.
ARG GPU=""
RUN make -C /source deb

FROM postgres:${PG}-bookworm
# A mount, so that no layer keeps the package's file.
RUN --mount=from=build,source=/source/dist,target=/packages \
    apt-get update \
    && apt-get install -y --no-install-recommends /packages/*.deb \
    && rm -rf /var/lib/apt/lists/*
RUN echo 'CREATE EXTENSION pg_quotsel CASCADE;' >/docker-entrypoint-initdb.d/pg_quotsel.sql

CMD ["postgres", "-c", "shared_preload_libraries=pg_quotsel"]
