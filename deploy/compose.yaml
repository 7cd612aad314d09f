# DATA=/path/to/data docker compose -f deploy/compose.yaml up --scale worker=4
# The scheduler is reachable only on this project's network. The dashboard and Jupyter are
# published on the host's loopback, and Jupyter's log gives its token.
x-dacv: &dacv
  image: dacv
  pull_policy: never
  init: true
  volumes:
    - ${DATA:?Set DATA to the folder that holds the data}:/data

services:
  scheduler:
    <<: *dacv
    # Only this service builds the image. Builds run at once, and would collide on its name.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: [dask, scheduler]
    ports:
      - 127.0.0.1:8787:8787

  worker:
    <<: *dacv
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GiB, --no-dashboard]
    mem_limit: 4g
    restart: on-failure
    depends_on: [scheduler]
    deploy:
      replicas: 2

  jupyter:
    <<: *dacv
    command: [jupyter, lab, --ip, 0.0.0.0, --no-browser, --notebook-dir, /data]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      DASK_DISTRIBUTED__DASHBOARD__LINK: http://127.0.0.1:8787/status
    depends_on: [scheduler]
    ports:
      - 127.0.0.1:8888:8888
