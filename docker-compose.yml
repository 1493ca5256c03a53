x-server: &server
  environment:
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the superuser}
    # From 18 on, the image's default is another folder than the one that has the volume.
    PGDATA: /var/lib/postgresql/data
  # Over TCP, because the server that runs the first-start scripts listens on its socket alone.
  healthcheck:
    test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=postgres"]
    interval: 10s
    timeout: 5s
    start_period: 60s
  # Parallel queries need more shared memory than Docker's default.
  shm_size: 256mb
  restart: unless-stopped

services:
  postgres:
    <<: *server
    build:
      context: .
      args:
        PG: ${PG:-15}
    ports: ["127.0.0.1:${POSTGRES_PORT:-5432}:5432"]
    volumes: ["data:/var/lib/postgresql/data"]

  # Its port and volume are its own, because `--profile gpu up` starts both services.
  postgres-gpu:
    <<: *server
    profiles: [gpu]
    build:
      context: .
      args:
        PG: ${PG:-15}
        GPU: "1"
    ports: ["127.0.0.1:${POSTGRES_GPU_PORT:-5433}:5432"]
    volumes: ["gpu-data:/var/lib/postgresql/data"]
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]

volumes:
  data:
  gpu-data:
